
-- Runs `body`, a client's script, so that it does the same in every region and ends. `words` are its SHA-1, its mode,
-- the number of its keys, its keys and its arguments. `hints` are the commands that its user may not call, and the
-- places of the words that its origin has tried as payloads.
--
-- READS and WRITES list the commands that it may call, between blanks.

local STEPS_MAX, STEPS_PER_CALL, BYTES_PER_STEP = 1e7, 20, 256
-- Their replies differ from region to region.
local UNSTABLE = ' dump hrandfield hscan object sort sort_ro srandmember sscan xinfo xpending zrandmember zscan '
local UNORDERED = { smembers = true, sdiff = true, sinter = true, sunion = true, hkeys = true }
local LISTINGS = { keys = true, scan = true }
local KEYLESS = { ping = true, echo = true, publish = true, spublish = true }

local sha, may_write, key_count = words[1], words[2] == 'write', tonumber(words[3])
local keys, arguments, declared, denied, steps = {}, {}, {}, {}, 0
for at = 4, #words do
  if at - 3 <= key_count then
    keys[at - 3], declared[words[at]] = words[at], true
  else
    arguments[at - 3 - key_count] = words[at]
  end
end
local tried = {}
for _, hint in ipairs(hints) do
  local place = hint:match('^tried (%d+)$')
  if place then
    tried[words[tonumber(place)]] = true
  elseif not hint:find(' ') then
    denied[hint] = true
  end
end

---@param why string
---@return Reply
local function refusal(why)
  return { err = 'ERR rowhome: ' .. why }
end

--- Called by every loop and function of the script. A script that never ended would stop every region for good.
local function step()
  steps = steps + 1
  if steps > STEPS_MAX then
    error(refusal('this script has run too long, and was ended. Split its work.'))
  end
end

---@param list string
---@param name string
---@return boolean
local function lists(list, name)
  return not name:find(' ') and list:find(' ' .. name .. ' ', 1, true) ~= nil
end

---@param args string[]
---@param name string
---@return boolean
local function is_denied(args, name)
  return denied[name] or denied[name .. '|' .. (args[2] or ''):lower()] or false
end

---@param args string[]
---@param name string
---@return Reply?
local function objection(args, name)
  local writes = lists(WRITES, name)
  if not writes and not lists(READS, name) and not (wide.database and LISTINGS[name]) then
    return refusal('a script cannot call ' .. name:gsub('%W', '?') .. '. Send it as a command of its own.')
  elseif is_denied(args, name) then
    return { err = "NOPERM this user has no permissions to run the '" .. name .. "' command" }
  elseif writes and not may_write then
    return { err = 'ERR Write commands are not allowed from read-only scripts.' }
  elseif may_write and (lists(UNSTABLE, name) or name:find('^x.*claim$') and args[5] ~= '0') then
    return refusal(name .. ' would differ between regions. Call it before the script, and pass the result.')
  elseif is_revised and name == 'restore' and args[4] and not tried[args[4]] then
    return refusal('a script can restore only a sound payload among its arguments, and no hash whose fields expire. '
      .. 'Send RESTORE as a command of its own.')
  elseif #args > ARGUMENTS_MAX then
    return TOO_MANY
  elseif KEYLESS[name] or LISTINGS[name] or name == 'time' then
    return nil
  elseif (name == 'xgroup' or name == 'xinfo' or name == 'object') and (args[2] or ''):find('%z') then
    return refusal('this subcommand has a zero byte. Correct it.')
  end
  local used = redis.pcall('command', 'getkeys', unpack(args))
  if failed(used) then
    -- The server would not begin such a command, and has its own words for that.
    return (used.err:find('Invalid command') or used.err:find('Invalid number')) and plainly(args) or used
  end
  for at = 3, (name == 'copy' or name:find('^sort') or name:find('^georadius')) and #args or 0 do
    local option = option_of(args[at])
    if name == 'copy' and at > 3 and option == 'db' or name:find('^sort') and args[at]:find('*', 1, true) then
      return refusal(name .. ' would use keys that the script does not declare. Send it as a command of its own.')
    elseif name ~= 'copy' and (option == 'store' or option == 'storedist') then
      -- The server names the first, and writes the last.
      used[#used + 1] = args[at + 1]
    end
  end
  for _, key in ipairs(used) do
    if not declared[key] and not wide.database then
      return refusal('this script uses a key that it does not declare. Pass every key in KEYS.')
    elseif not declared[key] and may_write then
      wide.touch(key)
    end
  end
end

--- The fields of a hash come in the order of each server's own table.
---@param key string
---@param with_fields boolean
---@return Reply
local function in_order_of_fields(key, with_fields)
  local pairs_found, fields, values, reply = redis.pcall('hgetall', key), {}, {}, {}
  for at = 1, #pairs_found, 2 do
    fields[#fields + 1], values[pairs_found[at]] = pairs_found[at], pairs_found[at + 1]
  end
  steps = steps + #pairs_found
  for _, field in ipairs(sorted(fields)) do
    reply[#reply + 1] = with_fields and field or nil
    reply[#reply + 1] = values[field]
  end
  return failed(pairs_found) and pairs_found or reply
end

---@param ... string|number
---@return Reply
local function attempt(...)
  local args = { ... }
  steps = steps + STEPS_PER_CALL
  for at = 1, math.max(select('#', ...), 1) do
    if type(args[at]) == 'number' then
      args[at] = string.format('%.17g', args[at])
    elseif type(args[at]) ~= 'string' then
      return { err = 'ERR Lua redis lib command arguments must be strings or integers' }
    end
  end
  local name = args[1]:lower()
  local refused = objection(args, name) or may_write and objection_to_lex(args, name)
  if refused then
    return refused
  elseif timed[name] then
    return timed[name](args, name)
  elseif LISTINGS[name] then
    local reply, cost = wide.list(args, name)
    steps = steps + cost
    return reply
  elseif name == 'time' then
    return { digits(math.floor(now / 1000)), digits(now % 1000 * 1000) }
  elseif (name == 'hgetall' or name == 'hvals') and #args == 2 then
    return in_order_of_fields(args[2], name == 'hgetall')
  elseif name == 'pfcount' and #args == 2 then
    args[3] = args[2]
  end
  local reply = plainly(args)
  if failed(reply) then
    return reply
  end
  steps = steps + (type(reply) == 'table' and #reply or type(reply) == 'string' and #reply / BYTES_PER_STEP or 0)
  -- Each region has its own number of subscribers.
  return UNORDERED[name] and sorted(reply) or name:find('publish$') and 0 or reply
end

local library = { pcall = attempt }

function library.call(...)
  local reply = attempt(...)
  if failed(reply) then
    error(reply)
  end
  return reply
end

function library.setresp(version)
  if version ~= 2 then
    error(refusal('RESP3 tables have no order that holds in every region. Leave out redis.setresp.'))
  end
end

function library.acl_check_cmd(...)
  return not is_denied({ ... }, tostring((...)):lower())
end

function library.replicate_commands()
  return true
end

for name in ('error_reply status_reply sha1hex log LOG_DEBUG LOG_VERBOSE LOG_NOTICE LOG_WARNING'):gmatch('%S+') do
  library[name] = redis[name]
end

-- A table or a function is told by its address, which differs from server to server.
local HAS_ADDRESS = { table = true, ['function'] = true, thread = true }

---@param value any
---@return string
local function without_address(value)
  local text = tostring(value)
  return HAS_ADDRESS[type(value)] and text:find(': 0x%x+$') and type(value) or text
end

---@param iterate function
---@return function
local function in_one_order(iterate)
  return function(map, after)
    for key in next, type(after) ~= 'string' and type(after) ~= 'number' and map or {} do
      steps = steps + 1
      if HAS_ADDRESS[type(key)] then
        error(refusal('tables and functions as keys have no order that holds in every region. Use strings.'))
      end
    end
    return iterate(map, after)
  end
end

--- That of strings outlasts the script, and is the sidecar's too.
---@param value any
---@return table?
local function metatable_of(value)
  return type(value) == 'table' and getmetatable(value) or nil
end

local tables = { foreach = in_one_order(table.foreach) }
for name, member in pairs(table) do
  tables[name] = tables[name] or member
end

-- Its other functions change settings that outlast the script, on one server only.
local json = { encode = cjson.encode, decode = cjson.decode, null = cjson.null }

local REPLY_DEPTH_MAX = 1000

--- Counts the items of a reply. The server would follow a table that holds itself twice for ever.
---@param reply any
---@param depth integer
---@return any reply
local function weighed(reply, depth)
  step()
  if type(reply) ~= 'table' then
    return reply
  elseif depth > REPLY_DEPTH_MAX then
    error(refusal('the reply of this script holds itself, or is nested over 1000 deep. Flatten it.'))
  end
  for _, item in ipairs(reply) do
    weighed(item, depth + 1)
  end
  local map, set = rawget(reply, 'map'), rawget(reply, 'set')
  if type(map) == 'table' or type(set) == 'table' then
    for key, item in next, type(map) == 'table' and map or set do
      weighed(key, depth + 1)
      weighed(item, depth + 1)
    end
  end
  return reply
end

local function run()
  local ordered_pairs, ordered_next = in_one_order(pairs), in_one_order(next)
  local reply = body(library, library, keys, arguments, step, without_address, ordered_pairs, ordered_next,
    metatable_of, tables, json)
  return is_revised and weighed(reply, 1) or reply
end

-- The server's own handler crashes on some errors, and lets a line break through in others.
local is_done, result = xpcall(run, function(raised) return raised end)
wide.finish()
if is_done then
  return result
end
local why = type(result) == 'table' and rawget(result, 'err') or type(result) == 'string' and 'ERR ' .. result
return { err = (type(why) == 'string' and why:gsub('[\r\n]', ' ') or 'ERR unknown error') .. ' script: ' .. sha }
