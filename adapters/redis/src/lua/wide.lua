
-- A wide script has its whole database pinned, and may use any key of it. Its entry cannot list those keys, so what the
-- applier does around an entry's keys is done here, as the script comes to them.
--
-- This region adds the hints `wide DATABASE SIDE EVENTS`, and `snapshot SET` for each snapshot that is open.

local wide = { snapshots = {}, touched = {}, is_touched = {} }
for _, hint in ipairs(hints) do
  wide.snapshots[#wide.snapshots + 1] = hint:match('^snapshot (.*)$')
  if hint:find('^wide ') then
    wide.database, wide.side, wide.events = hint:match('^wide (%d+) (%d+) (.*)$')
  end
end

--- Comes before a script that may write uses a key.
---@param key string
function wide.touch(key)
  if wide.is_touched[key] then
    return
  end
  -- This call goes deepest. So if Lua's stack runs out, it does in every region, whether or not that has a snapshot.
  local has_expired = is_due(key, now)
  wide.is_touched[key], wide.touched[#wide.touched + 1] = true, key
  for _, set in ipairs(wide.snapshots) do
    keep(key, set, wide.database, wide.side)
  end
  if has_expired then
    expire(key, wide.database, wide.events)
  end
end

--- Comes after the script, however that has ended.
function wide.finish()
  if #wide.touched > 0 then
    index(wide.touched, 1, wide.database, wide.side)
  end
end

-- So many keys that the server passes over count as one step.
local KEYS_PER_STEP = 16

--- It goes by SCAN, since KEYS is often renamed, and perhaps in one region only.
---@param pattern string
---@param kind string?
---@return string[] names In the server's own order.
---@return number cost
local function matching(pattern, kind)
  local names, is_seen, cost, page = {}, {}, redis.call('dbsize') / KEYS_PER_STEP, { '0' }
  repeat
    page = redis.call('scan', page[1], 'match', pattern, 'count', 10000)
    for _, key in ipairs(page[2]) do
      if not is_seen[key] then
        is_seen[key], cost = true, cost + 1
        names[#names + 1] = not is_due(key, now) and (not kind or redis.call('type', key).ok == kind) and key or nil
      end
    end
  until page[1] == '0'
  return names, cost
end

-- A script can still pass so many keys to one command.
local PAGE_KEYS = 5000
-- Above every cursor of the server's own, which thus begins a scan anew.
local FIRST_CURSOR = 2 ^ 44

--- A scan goes by digests of the names, so a key that stays is found once, whatever becomes of the others.
---@param names string[]
---@param cursor number
---@return Reply
local function page_of(names, cursor)
  if cursor < FIRST_CURSOR and #names <= PAGE_KEYS then
    return { '0', sorted(names) }
  end
  local places, ahead, page = {}, {}, {}
  for at, name in ipairs(names) do
    places[at] = FIRST_CURSOR + 256 * tonumber(redis.sha1hex(name):sub(1, 7), 16)
    ahead[#ahead + 1] = places[at] >= cursor and places[at] or nil
  end
  table.sort(ahead)
  local last = #ahead > PAGE_KEYS and ahead[PAGE_KEYS] or math.huge
  for at, name in ipairs(names) do
    page[#page + 1] = places[at] >= cursor and places[at] <= last and name or nil
  end
  return { last == math.huge and '0' or digits(last + 1), sorted(page) }
end

--- KEYS and SCAN, with one reply in every region.
---@param args string[]
---@param name string
---@return Reply
---@return number cost In steps.
function wide.list(args, name)
  if name == 'keys' and #args == 2 then
    local names, cost = matching(args[2])
    return sorted(names), cost
  elseif name == 'keys' or #args < 2 then
    return { err = 'ERR Wrong number of args calling Redis command from script' }, 0
  elseif not args[2]:find('^%d+$') then
    return { err = 'ERR invalid cursor' }, 0
  end
  local options = { match = '*' }
  for at = 3, #args, 2 do
    local option, value = option_of(args[at]), args[at + 1]
    if option == 'count' and value and not integer(value) then
      return { err = 'ERR value is not an integer or out of range' }, 0
    elseif not value or not (option == 'match' or option == 'type' or option == 'count' and integer(value) > 0) then
      return { err = 'ERR syntax error' }, 0
    end
    options[option] = value
  end
  local names, cost = matching(options.match, options.type and options.type:lower())
  return page_of(names, tonumber(args[2])), cost
end
