-- Prepended to every script.

local cursor = 0
local function arg()
  cursor = cursor + 1
  return ARGV[cursor]
end
local function number_arg()
  return tonumber(arg())
end

local prefix = arg()
local counter = prefix .. 'counter'
-- A queued id is in exactly one of these. Lanes are scored by when the id is
-- due, and the leased set by when the lease ends.
local lanes = { [0] = prefix .. 'queue:bulk', [1] = prefix .. 'queue:urgent' }
local leased = prefix .. 'queue:leased'
-- A leased id has "token,urgent,again" here, where again tells whether it was
-- enqueued meanwhile: 0 no, 1 bulk, 2 urgent.
local leases = prefix .. 'queue:leases'
local attempts = prefix .. 'queue:attempts'
-- From its first claim until its work is done, an id is also in one of these,
-- scored by when it came into that lane.
local since = { [0] = prefix .. 'queue:bulk_since', [1] = prefix .. 'queue:urgent_since' }

local clock = redis.call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)

local function parse_lease(text)
  local token, urgent, again = string.match(text or '', '(%d+),(%d),(%d)')
  return token and { token = token, urgent = tonumber(urgent), again = tonumber(again) }
end

local function get_lease(id)
  return parse_lease(redis.call('HGET', leases, id))
end

local function due_by(urgent, id, moment)
  local due = redis.call('ZSCORE', lanes[urgent], id)
  return due and tonumber(due) <= moment
end

