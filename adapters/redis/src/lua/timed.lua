
-- Runs commands with an entry's time and chance in place of the server's. Entries are replayed through this, so a
-- command that it has run once must keep its effect in every later release. A new effect hangs on `is_revised`.
--
-- ARGV is the time, the seed, 1 for the second rules, the number of hints, the hints, and the client's words.

local now, seed, is_revised = tonumber(ARGV[1]), tonumber(ARGV[2]), ARGV[3] == '1'
local hints, words = {}, {}
for at = 5, #ARGV do
  local list = at - 4 <= tonumber(ARGV[4]) and hints or words
  list[#list + 1] = ARGV[at]
end

---@alias Reply any What redis.pcall gives: an error is a table with `err`.
---@type table<string, fun(args: string[], name: string): Reply>
local timed = {}

-- Lua can pass no more to one call.
local ARGUMENTS_MAX = 7000
local TOO_MANY = { err = 'ERR rowhome: this command takes at most 7000 arguments. Split it.' }

---@param args string[]
---@return Reply
local function plainly(args)
  if #args > ARGUMENTS_MAX then
    return TOO_MANY
  end
  return redis.pcall(unpack(args))
end

---@param reply Reply
---@return boolean
local function failed(reply)
  return type(reply) == 'table' and reply.err ~= nil
end

--- An option as the server reads it: in any case, and up to a zero byte.
---@param word string?
---@return string
local function option_of(word)
  return (word or ''):match('^%Z*'):lower()
end

--- Lua's numbers are too coarse to tell.
---@param word string A whole number.
---@param most string
---@return boolean
local function exceeds(word, most)
  local size = word:match('%d+')
  return #size > #most or #size == #most and size > most
end

---@param word string?
---@return number?
local function integer(word)
  local value = word and (word == '0' or word:find('^%-?[1-9]%d*$')) and tonumber(word)
  if value and is_revised and exceeds(word, value < 0 and '9223372036854775808' or '9223372036854775807') then
    return nil
  end
  return value and math.abs(value) <= 2 ^ 63 and value or nil
end

--- The order of bytes, whatever the server's locale.
---@param one string
---@param other string
---@return boolean
local function is_before(one, other)
  for at = 1, math.min(#one, #other) do
    local a, b = one:byte(at), other:byte(at)
    if a ~= b then
      return a < b
    end
  end
  return #one < #other
end

---@param list string[]
---@return string[]
local function sorted(list)
  table.sort(list, 'a' < 'B' and is_before or nil)
  return list
end

-- Milliseconds in each unit of time, and what it counts from.
local UNITS = { ex = { 1000, now }, px = { 1, now }, exat = { 1000, 0 }, pxat = { 1, 0 } }

--- Runs a command with the time at `at` shifted, and removes its key if that leaves it due.
---@param args string[]
---@param at integer
---@param unit string
---@param name string
---@return Reply
local function with_deadline(args, at, unit, name)
  local deadline = integer(args[at]) * UNITS[unit][1] + UNITS[unit][2]
  local overflows = deadline <= -2 ^ 63
  if is_revised then
    overflows = UNITS[unit][1] == 1000 and exceeds(args[at], '9223372036854775')
  end
  if deadline >= SHIFT or overflows then
    return { err = "ERR invalid expire time in '" .. name .. "' command" }
  end
  args[at] = digits(SHIFT + math.max(deadline, 0))
  local reply = plainly(args)
  if deadline <= now and is_due(args[2], now) then
    redis.call('del', args[2])
  end
  return reply
end

--- SET and GETEX. Whatever is run unchanged has no time in it, or fails.
---@param first integer Where the options begin.
---@param flags table<string, boolean>
---@return fun(args: string[], name: string): Reply
local function with_options(first, flags)
  return function(args, name)
    local at, unit, places = first, nil, {}
    while at <= #args do
      local option = option_of(args[at])
      if UNITS[option] and at < #args and (unit or option) == option then
        unit, places[#places + 1], at = option, at, at + 1
      elseif not flags[option] then
        return { err = 'ERR syntax error' }
      end
      at = at + 1
    end
    if not unit or (integer(args[places[#places] + 1]) or 0) <= 0 then
      return plainly(args)
    end
    for _, place in ipairs(places) do
      args[place] = 'pxat'
    end
    return with_deadline(args, places[#places] + 1, unit, name)
  end
end

timed.set = with_options(4, { nx = true, xx = true, get = true, keepttl = true })
timed.getex = with_options(3, { persist = true })

for command, unit in pairs({ setex = 'ex', psetex = 'px' }) do
  timed[command] = function(args, name)
    if #args ~= 4 or (integer(args[3]) or 0) <= 0 then
      return plainly(args)
    end
    return with_deadline({ 'set', args[2], args[4], 'pxat', args[3] }, 5, unit, name)
  end
end

for command, unit in pairs({ expire = 'ex', pexpire = 'px', expireat = 'exat', pexpireat = 'pxat' }) do
  timed[command] = function(args, name)
    if not integer(args[3]) then
      return plainly(args)
    end
    args[1] = 'pexpireat'
    return with_deadline(args, 3, unit, name)
  end
end

function timed.restore(args, name)
  if (integer(args[3]) or 0) <= 0 or #args < 4 then
    return plainly(args)
  end
  local unit = 'px'
  for at = 5, #args do
    unit = option_of(args[at]) == 'absttl' and 'pxat' or unit
  end
  table.insert(args, 5, 'absttl')
  return with_deadline(args, 3, unit, name)
end

for command, unit in pairs({ ttl = 'ex', pttl = 'px', expiretime = 'exat', pexpiretime = 'pxat' }) do
  timed[command] = function(args)
    if #args ~= 2 then
      return plainly(args)
    end
    local deadline, size, origin = deadline_of(args[2]), unpack(UNITS[unit])
    if deadline < 0 or deadline <= now then
      return deadline == -1 and -1 or -2
    end
    return math.floor((deadline - origin) / size + 0.5)
  end
end

--- Makes trimming exact, since `~` goes by how a server has laid the stream out.
---@param args string[]
---@return string[] args
---@return integer rest Where the options end.
local function trimming_exactly(args)
  local exact, at, is_rough, limits = { args[1], args[2] }, 3, false, {}
  while at < #args do
    local option = option_of(args[at])
    if option == 'maxlen' or option == 'minid' then
      local has_sign = at + 1 < #args and option_of(args[at + 1]):find('^[~=]$')
      is_rough = has_sign and option_of(args[at + 1]) == '~'
      exact[#exact + 1], exact[#exact + 2], exact[#exact + 3] = option, '=', args[at + (has_sign and 2 or 1)]
      at = at + (has_sign and 3 or 2)
    elseif option == 'limit' then
      limits[#limits + 1], at = args[at + 1], at + 2
    elseif option == 'nomkstream' then
      exact[#exact + 1], at = option, at + 1
    else
      break
    end
  end
  for _, limit in ipairs(limits) do
    -- These fail, as they should.
    if not is_rough or (integer(limit) or -1) < 0 then
      exact[#exact + 1], exact[#exact + 2] = 'limit', limit
    end
  end
  local rest = #exact + 1
  for place = at, #args do
    exact[#exact + 1] = args[place]
  end
  return exact, rest
end

--- A later release of the server may have options that hide a `*` or a `~` from this.
local UNKNOWN_OPTION = { err = 'ERR Invalid stream ID specified as stream command argument' }

function timed.xtrim(args)
  local exact, rest = trimming_exactly(args)
  return rest <= #exact and #args >= 4 and { err = 'ERR syntax error' } or plainly(exact)
end

---@param number string
---@return string
local function plus_one(number)
  local head, digit, nines = ('0' .. number):match('^(.*)([0-8])(9*)$')
  return ((head .. (digit + 1) .. ('0'):rep(#nines)):gsub('^0', ''))
end

function timed.xadd(args)
  if #args < 5 then
    return plainly(args)
  end
  local exact, at = trimming_exactly(args)
  if option_of(exact[at]) ~= '*' then
    return exact[at] and exact[at]:find('^%a') and UNKNOWN_OPTION or plainly(exact)
  end
  exact[at] = digits(now) .. '-*'
  local reply = plainly(exact)
  local info = failed(reply) and redis.pcall('xinfo', 'stream', args[2]) or {}
  for place = 1, #info, 2 do
    if info[place] == 'last-generated-id' then
      local time, count = info[place + 1]:match('(%d+)-(%d+)')
      local LAST = '18446744073709551615'
      if is_revised and tonumber(time) >= now and count == LAST and time ~= LAST then
        exact[at] = plus_one(time) .. '-0'
        return plainly(exact)
      elseif tonumber(time) > now then
        -- The stream is ahead of this entry's time.
        exact[at] = time .. '-*'
        return plainly(exact)
      end
    end
  end
  return reply
end

--- Takes the members that the origin has drawn. If too few of those are left, it draws by the seed.
function timed.spop(args)
  local key, count = args[2], #args == 2 and 1 or #args == 3 and integer(args[3])
  local size = key and redis.pcall('scard', key)
  if not count or count <= 0 or type(size) ~= 'number' or size == 0 then
    return plainly(args)
  end
  local taken, wanted = {}, math.min(count, size)
  local function take(member)
    if #taken < wanted and redis.call('srem', key, member) == 1 then
      taken[#taken + 1] = member
    end
  end
  for at = 1, words[1]:lower() == 'spop' and #hints or 0 do
    take(hints[at])
  end
  if #taken < wanted then
    local members = sorted(redis.call('smembers', key))
    for last = #members, #members - (wanted - #taken) + 1, -1 do
      local at = math.random(last)
      take(members[at])
      members[at] = members[last]
    end
  end
  return #args == 2 and taken[1] or taken
end

--- Among members of different scores, what a range of members picks goes by each server's own skip list.
---@param args string[]
---@param name string
---@return Reply?
local function objection_to_lex(args, name)
  local at, is_lex = name == 'zrangestore' and 3 or 2, name:find('^z.*lex')
  for place = at + 3, (name == 'zrange' or name == 'zrangestore') and #args or 0 do
    is_lex = is_lex or option_of(args[place]) == 'bylex'
  end
  if not is_revised or not is_lex or not (option_of(args[at + 1]) .. ' ' .. option_of(args[at + 2])):find('[%[(]') then
    return nil
  end
  local first = redis.pcall('zrange', args[at], 0, 0, 'withscores')
  local last = redis.pcall('zrange', args[at], -1, -1, 'withscores')
  if first[2] and tonumber(first[2]) ~= tonumber(last[2]) then
    return { err = 'ERR rowhome: the members of this set have different scores, so each server would pick others. '
      .. 'Give them one score, or go by score or rank.' }
  end
end

math.randomseed(seed)
