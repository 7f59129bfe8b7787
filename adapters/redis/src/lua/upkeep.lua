
-- The sidecar's work around clients' commands. ARGV is the verb, the side database, a value, the keys' database, and
-- the keys.

local side, value, database = ARGV[2], ARGV[3], ARGV[4]
local FIRST_KEY = 5
local HIDDEN = 'rowhome:hidden'
-- A listing may show keys past this many that are due and not yet removed.
local HIDDEN_MAX = 10000
local verbs = {}

--- Removes the keys that are due, and tells of that as the server would. `value` is the time, and then the server's
--- notify-keyspace-events.
function verbs.reap()
  local now, events = value:match('(%d+) (.*)')
  for at = FIRST_KEY, #ARGV do
    if is_due(ARGV[at], tonumber(now)) then
      expire(ARGV[at], database, events)
    end
  end
end

--- Removes the keys, and tells of that as the server would. `value` is the server's notify-keyspace-events.
---@return integer count
function verbs.evict()
  local count = 0
  for at = FIRST_KEY, #ARGV do
    if redis.call('del', ARGV[at]) == 1 then
      count = count + 1
      announce('evicted', 'e', ARGV[at], database, value)
    end
  end
  return count
end

---@return integer count Of the clients' keys, and the side tables that last.
function verbs.count()
  local count, tables = 0, { 'rowhome:clabel' }
  for number = 0, side - 1 do
    redis.call('select', number)
    count, tables[#tables + 1] = count + redis.call('dbsize'), deadlines(number)
  end
  redis.call('select', side)
  return count + redis.call('exists', unpack(tables))
end

--- Notes that count. `value` is the server's run, and then its position.
function verbs.census()
  redis.call('hset', 'rowhome:state', 'census', digits(verbs.count()) .. ' ' .. value)
end

function verbs.index()
  index(ARGV, FIRST_KEY, database, side)
end

---@return number deadline The first of all, or -1.
function verbs.earliest()
  local earliest = -1
  redis.call('select', side)
  for number = 0, side - 1 do
    local first = tonumber(redis.call('zrange', deadlines(number), 0, 0, 'withscores')[2])
    if first and (earliest < 0 or first < earliest) then
      earliest = first
    end
  end
  return earliest
end

--- Shifts the keys' times to live if `value` is 1, and else shifts them back. Twice is as once.
function verbs.shift()
  for at = FIRST_KEY, #ARGV do
    local time = redis.call('pexpiretime', ARGV[at])
    if time >= 0 and (time < SHIFT) == (value == '1') then
      redis.call('pexpireat', ARGV[at], digits(time < SHIFT and time + SHIFT or time - SHIFT))
    end
  end
  verbs.index()
end

--- Copies aside the keys that have not changed since the snapshot whose set is `value`.
function verbs.keep()
  for at = FIRST_KEY, #ARGV do
    keep(ARGV[at], value, database, side)
  end
end

--- Moves the keys that are due out of a read's sight, or all such if none is given. Only the log may remove them.
function verbs.hide()
  local keys, first = ARGV, FIRST_KEY
  if #ARGV < FIRST_KEY then
    redis.call('select', side)
    keys, first = redis.call('zrangebyscore', deadlines(database), 0, value, 'limit', 0, HIDDEN_MAX), 1
    redis.call('select', database)
  end
  for at = first, #keys do
    local key = keys[at]
    if is_due(key, tonumber(value)) and key:sub(1, 8) ~= 'rowhome:' and redis.call('move', key, side) == 1 then
      redis.call('select', side)
      redis.call('rpush', HIDDEN, key)
      redis.call('select', database)
    end
  end
end

--- Undoes that, in the same transaction.
function verbs.show()
  redis.call('select', side)
  for _, key in ipairs(redis.call('lrange', HIDDEN, 0, -1)) do
    redis.call('move', key, database)
  end
  redis.call('del', HIDDEN)
end

--- Follows SWAPDB with the database `value`.
function verbs.swap()
  local one, other, aside = deadlines(database), deadlines(value), deadlines('aside')
  redis.call('select', side)
  for _, move in ipairs({ { one, aside }, { other, one }, { aside, other } }) do
    if redis.call('exists', move[1]) == 1 then
      redis.call('rename', move[1], move[2])
    end
  end
end

redis.call('select', database)
return verbs[ARGV[1]]()
