-- What the sidecar's scripts share. A key's time to live on the server ends SHIFT milliseconds after its deadline.

local SHIFT = 4e15

--- The server would write a large number with an exponent.
---@param number number
---@return string
local function digits(number)
  return string.format('%.0f', number)
end

---@param key string
---@return number deadline -1 if it has none, and -2 if there is no such key.
local function deadline_of(key)
  local time = redis.call('pexpiretime', key)
  return time >= SHIFT and time - SHIFT or time
end

---@param key string
---@param now number
---@return boolean
local function is_due(key, now)
  local deadline = deadline_of(key)
  return deadline >= 0 and deadline <= now
end
