
-- What must be done around a write to a key. Each begins and ends with the key's database selected.

---@param number string|number
---@return string
local function deadlines(number)
  return 'rowhome:deadlines:' .. number
end

-- What a member of a snapshot's set and the longer name of a copy take, beside the key's own name.
local KEPT_KEY_BYTES = 80

--- Copies a key aside, unless it has changed since the snapshot with this set was taken.
---@param key string
---@param set string
---@param database string
---@param side string
local function keep(key, set, database, side)
  local member = database .. ':' .. key
  redis.call('select', side)
  local is_first = redis.call('sadd', set, member) == 1
  redis.call('select', database)
  if is_first then
    redis.call('copy', key, set .. ':' .. member, 'db', side)
    -- Eviction leaves this memory out. A server that will not tell it must still apply the entry.
    local bytes = tonumber(redis.pcall('memory', 'usage', key)) or 0
    redis.call('select', side)
    redis.call('hincrby', 'rowhome:kept:bytes', set, digits(bytes + #key + KEPT_KEY_BYTES))
    redis.call('select', database)
  end
end

--- Gives a keyspace event that the server does not know of.
---@param event string
---@param class string Its letter in notify-keyspace-events.
---@param key string
---@param database string
---@param events string The server's notify-keyspace-events.
local function announce(event, class, key, database, events)
  local is_wanted = events:find('[A' .. class .. ']')
  if is_wanted and events:find('K') then
    redis.call('publish', '__keyspace@' .. database .. '__:' .. key, event)
  end
  if is_wanted and events:find('E') then
    redis.call('publish', '__keyevent@' .. database .. '__:' .. event, key)
  end
end

--- Removes a key that is due, and tells of that as the server would.
---@param key string
---@param database string
---@param events string The server's notify-keyspace-events.
local function expire(key, database, events)
  redis.call('unlink', key)
  announce('expired', 'x', key, database, events)
end

--- Brings the places of some keys in the order of deadlines up to date.
---@param keys string[]
---@param first integer Those before it are left out.
---@param database string
---@param side string
local function index(keys, first, database, side)
  local found = {}
  for at = first, #keys do
    found[at] = deadline_of(keys[at])
  end
  redis.call('select', side)
  for at = first, #keys do
    if found[at] >= 0 then
      redis.call('zadd', deadlines(database), digits(found[at]), keys[at])
    else
      redis.call('zrem', deadlines(database), keys[at])
    end
  end
  redis.call('select', database)
end
