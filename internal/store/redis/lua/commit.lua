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

local function enqueue(id, urgent)
  redis.call('HDEL', attempts, id)
  if urgent == 1 and redis.call('ZREM', since[0], id) == 1 then
    redis.call('ZADD', since[1], now_text, id)
  end
  local lease = get_lease(id)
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
  else
    redis.call('HDEL', attempts, id)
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
      redis.call('HSET', key, field, stamp .. ':' .. value)
    else
      redis.call('HDEL', key, field)
    end
  end
  for _ = 1, number_arg() do
    local key, member, remove = arg(), arg(), arg()
    note(key, member, remove)
    if remove == '1' then
      redis.call('ZREM', key, member)
    else
      redis.call('ZADD', key, 0, member)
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
if journal then
  redis.call('PEXPIRE', journal, 2 * redis.call('PTTL', prefix .. 'snapshot') + 60000)
end
return outcomes
