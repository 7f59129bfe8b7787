
-- What must be done around a write to a key. Each begins and ends with the key's database selected.

---@param number string|number
---@return string
local function deadlines(number)
  return 'rowhome:deadlines:' .. number
end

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
  end
end

--- Removes a key that is due, and tells of that as the server would.
---@param key string
---@param database string
---@param events string The server's notify-keyspace-events.
local function expire(key, database, events)
  redis.call('unlink', key)
  if events:find('[xA]') and events:find('K') then
    redis.call('publish', '__keyspace@' .. database .. '__:' .. key, 'expired')
  end
  if events:find('[xA]') and events:find('E') then
    redis.call('publish', '__keyevent@' .. database .. '__:expired', key)
  end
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
