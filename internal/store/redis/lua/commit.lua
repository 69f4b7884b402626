-- Applies steps, packed as in commit.go. Returns for each its version, or -1
-- for a conflict, or -2 for a lost lease.
--
-- A call costs more than its work. So all that the steps depend on is read
-- first, and their changes to one key are gathered into one call.

local steps = cmsgpack.unpack(arg())
local now_text = string.format('%d', now) -- Redis is slow to format a number
local most_arguments = 1000

local gathered = {}

local function flush(key)
  if gathered[key] then
    redis.call(unpack(gathered[key]))
    gathered[key] = nil
  end
end

-- gather makes a change later, but before any other to the same key.
local function gather(command, key, first, second)
  local call = gathered[key]
  if not call or call.command ~= command or call.length >= most_arguments then
    flush(key)
    call = command == 'ZADD LT' and { 'ZADD', key, 'LT' } or { command, key }
    call.command, call.length, gathered[key] = command, #call, call
  end
  local length = call.length
  call[length + 1], call[length + 2], call.length = first, second, length + (second and 2 or 1)
end

-- ask calls at once, after the gathered changes to the key.
local function ask(command, key, member)
  flush(key)
  return redis.call(command, key, member)
end

-- known has by hash and field a row's version or a lease's text, and '0' for what is absent.
local known, wanted = {}, {}

local function want(key, field)
  local fields = known[key]
  if not fields then
    fields = {}
    known[key], wanted[key] = fields, {}
  end
  if not fields[field] then
    fields[field] = '0'
    table.insert(wanted[key], field)
  end
end

local function read_wanted()
  for key, fields in pairs(wanted) do
    for from = 1, #fields, most_arguments do
      local values = redis.call('HMGET', key, unpack(fields, from, math.min(from + most_arguments - 1, #fields)))
      for index = 1, #values do
        if values[index] then
          known[key][fields[from + index - 1]] = string.match(values[index], '^[%d,]+')
        end
      end
    end
  end
end

-- These are often empty, which spares calls.
local function exists(key)
  return redis.call('EXISTS', key) == 1
end
local any_attempts, any_leases, any_urgent = exists(attempts), exists(leases), exists(lanes[1])

local expired = {}
for _, id in ipairs(redis.call('ZRANGEBYSCORE', leased, '-inf', now_text)) do
  expired[id] = true
end

local function known_lease(id)
  return known[leases] and parse_lease(known[leases][id])
end

local function forget_attempts(id)
  if any_attempts then
    gather('HDEL', attempts, id)
  end
end

local function make_due(urgent, moment, id)
  gather('ZADD LT', lanes[urgent], moment, id)
  any_urgent = any_urgent or urgent == 1
end

local function enqueue(id, urgent)
  forget_attempts(id)
  if urgent == 1 and ask('ZREM', since[0], id) == 1 then
    gather('ZADD', since[1], now_text, id)
  end
  local lease = known_lease(id)
  if lease then
    known[leases][id] = lease.token .. ',' .. math.max(lease.urgent, urgent) .. ',' .. math.max(lease.again, urgent + 1)
    gather('HSET', leases, id, known[leases][id])
    return
  end
  if urgent == 1 then
    gather('ZREM', lanes[0], id)
  elseif any_urgent and ask('ZSCORE', lanes[1], id) then
    urgent = 1
  end
  make_due(urgent, now_text, id)
end

local function release(id, retry, after, tries)
  local lease = known_lease(id)
  known[leases][id] = nil
  gather('HDEL', leases, id)
  gather('ZREM', leased, id)
  if not retry then
    gather('ZREM', since[lease.urgent], id)
  end
  if lease.again > 0 then
    make_due(retry and lease.urgent or lease.again - 1, now_text, id)
  elseif retry then
    make_due(lease.urgent, now + after, id)
    gather('HSET', attempts, id, tries)
    any_attempts = true
  else
    forget_attempts(id)
  end
end

-- While a snapshot is being taken, this names the list that gets every change.
local journal = redis.call('GET', prefix .. 'snapshot')

local function write(key, field, value, stamp)
  if journal then
    redis.call('RPUSH', journal, key, field, value and '1' .. value or '0')
  end
  if known[key] then
    known[key][field] = value and stamp or '0'
  end
  if value then
    gather('HSET', key, field, stamp .. ':' .. value)
  else
    gather('HDEL', key, field)
  end
end

local function link(key, member, remove)
  if journal then
    redis.call('RPUSH', journal, key, member, remove and '1' or '0')
  end
  if remove then
    gather('ZREM', key, member)
  else
    gather('ZADD', key, '0', member)
  end
end

local function apply(version, id, token, expects, writes, links, work, released)
  if id then
    local lease = known_lease(id)
    if not lease or lease.token ~= token or expired[id] then
      return -2
    end
  end
  for at = 1, #expects, 3 do
    if known[expects[at]][expects[at + 1]] ~= expects[at + 2] then
      return -1
    end
  end
  local stamp = #writes > 0 and string.format('%d', version)
  for at = 1, #writes, 3 do
    write(writes[at], writes[at + 1], writes[at + 2], stamp)
  end
  for at = 1, #links, 3 do
    link(links[at], links[at + 1], links[at + 2])
  end
  for at = 1, #work, 2 do
    enqueue(work[at], work[at + 1] and 1 or 0)
  end
  if released then
    release(id, unpack(released))
  end
  return version
end

for _, step in ipairs(steps) do
  local id, _, expects, _, _, work = unpack(step)
  if id then
    want(leases, id)
  end
  for at = 1, #expects, 3 do
    want(expects[at], expects[at + 1])
  end
  for at = 1, any_leases and #work or 0, 2 do
    want(leases, work[at])
  end
end
read_wanted()

local before = redis.call('INCRBY', counter, #steps) - #steps
local outcomes = {}
for index, step in ipairs(steps) do
  outcomes[index] = apply(before + index, unpack(step))
end
for _, call in pairs(gathered) do
  redis.call(unpack(call))
end
if journal then
  redis.call('PEXPIRE', journal, 2 * redis.call('PTTL', prefix .. 'snapshot') + 60000)
end
return outcomes
