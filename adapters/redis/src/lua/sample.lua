-- Draws candidates for eviction from one database, and counts as a use of none. Gives the name, the worth and the bytes
-- of each. ARGV is the database, how many, the order, the side database, and the sorted set of deadlines if only keys
-- that have one may go.

local database, count, order, side, deadlines = ARGV[1], tonumber(ARGV[2]), ARGV[3], ARGV[4], ARGV[5]
local NAME_BYTES_MAX = 2 ^ 21
-- What a deadline takes beside its key's name, in the server's table and in the sidecar's.
local DEADLINE_BYTES = 128

local listed
if deadlines ~= '' then
  redis.call('select', side)
  listed = order == 'ttl' and redis.call('zrange', deadlines, 0, count - 1)
    or redis.call('zrandmember', deadlines, count)
end
redis.call('select', database)

local found, name_bytes = {}, 0
for at = 1, listed and #listed or count do
  local key = listed and listed[at] or redis.call('randomkey')
  if not key or name_bytes >= NAME_BYTES_MAX then
    break
  end
  local time = redis.call('pexpiretime', key)
  if time ~= -2 then
    local worth = order == 'lru' and -redis.call('object', 'idletime', key)
      or order == 'lfu' and redis.call('object', 'freq', key)
      or order == 'ttl' and time
      or 0
    local bytes = redis.call('memory', 'usage', key) + (time >= 0 and DEADLINE_BYTES + #key or 0)
    found[#found + 1], name_bytes = { key, worth, bytes }, name_bytes + #key
  end
end
return found
