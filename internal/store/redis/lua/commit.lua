-- Applies steps, laid out as appendStep in rows.go does. Returns for each its
-- version, or -1 for a conflict, or -2 for a lost lease.

-- While a snapshot is being taken, this names the list that gets every change.
local journal = redis.call('GET', prefix .. 'snapshot')
local function note(key, field, value)
  if journal then
    redis.call('RPUSH', journal, key, field, value)
  end
end

local now_text = string.format('%d', now) -- Redis is slow to format a number

-- A call costs more than its work, so additions to one hash or set are gathered into one.
local gathered = {}
local function flush(key)
  local call = gathered[key]
  if call then
    gathered[key] = nil
    redis.call(unpack(call))
  end
end
local function gather(command, key, first, second)
  local call = gathered[key]
  if not call then
    call = { command, key }
    gathered[key] = call
  end
  local length = #call
  call[length + 1], call[length + 2] = first, second
  if length >= 1000 then -- a call takes only so many arguments
    flush(key)
  end
end

-- These are usually empty during an import.
local any_attempts, any_leases = redis.call('EXISTS', attempts) == 1, redis.call('EXISTS', leases) == 1
local function forget_attempts(id)
  if any_attempts then
    redis.call('HDEL', attempts, id)
  end
end

local function enqueue(id, urgent)
  forget_attempts(id)
  if urgent == 1 and redis.call('ZREM', since[0], id) == 1 then
    redis.call('ZADD', since[1], now_text, id)
  end
  local lease = any_leases and get_lease(id)
  if lease then
    lease.urgent = math.max(lease.urgent, urgent)
    lease.again = math.max(lease.again, urgent + 1)
    put_lease(id, lease)
    return
  end
  if urgent == 1 then
    redis.call('ZREM', lanes[0], id)
  elseif redis.call('ZSCORE', lanes[1], id) then
    urgent = 1
  end
  redis.call('ZADD', lanes[urgent], 'LT', now_text, id)
end

-- Many steps expect one row, such as a lock's, so each is read once.
local versions = {}
local function versions_of(key)
  local known = versions[key]
  if not known then
    known = {}
    versions[key] = known
  end
  return known
end

local function release(id, retry, after, tries)
  local lease = get_lease(id)
  drop_lease(id)
  if not retry then
    redis.call('ZREM', since[lease.urgent], id)
  end
  if lease.again > 0 then
    redis.call('ZADD', lanes[retry and lease.urgent or lease.again - 1], now, id)
  elseif retry then
    redis.call('ZADD', lanes[lease.urgent], now + after, id)
    redis.call('HSET', attempts, id, tries)
    any_attempts = true
  else
    forget_attempts(id)
  end
end

local function step(version)
  local length = number_arg()
  local last = cursor + length
  local function refuse(code)
    cursor = last
    return code
  end

  local id, token, stamp = arg(), arg(), string.format('%d', version)
  if token ~= '' and not lease_stands(id, token) then
    return refuse(-2)
  end
  for _ = 1, number_arg() do
    local key, field = arg(), arg()
    local known = versions_of(key)
    if not known[field] then
      local row = redis.call('HGET', key, field)
      known[field] = row and string.match(row, '^%d+') or '0'
    end
    if known[field] ~= arg() then
      return refuse(-1)
    end
  end
  for _ = 1, number_arg() do
    local key, field, keep, value = arg(), arg(), arg(), arg()
    if journal then
      note(key, field, keep .. value)
    end
    versions_of(key)[field] = keep == '1' and stamp or '0'
    if keep == '1' then
      gather('HSET', key, field, stamp .. ':' .. value)
    else
      flush(key)
      redis.call('HDEL', key, field)
    end
  end
  for _ = 1, number_arg() do
    local key, member, remove = arg(), arg(), arg()
    note(key, member, remove)
    if remove == '1' then
      flush(key)
      redis.call('ZREM', key, member)
    else
      gather('ZADD', key, '0', member)
    end
  end
  for _ = 1, number_arg() do
    enqueue(arg(), number_arg())
  end
  if cursor < last then
    release(id, arg() == '1', number_arg(), arg())
  end
  return version
end

local count = number_arg()
local before = redis.call('INCRBY', counter, count) - count
local outcomes = {}
for index = 1, count do
  outcomes[index] = step(before + index)
end
for _, call in pairs(gathered) do
  redis.call(unpack(call))
end
if journal then
  redis.call('PEXPIRE', journal, 2 * redis.call('PTTL', prefix .. 'snapshot') + 60000)
end
return outcomes
