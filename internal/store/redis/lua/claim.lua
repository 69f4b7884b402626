-- Leases due ids from one lane. Returns id, token and attempts for each.

local urgent, limit, term = number_arg(), number_arg(), number_arg()

for _, id in ipairs(redis.call('ZRANGEBYSCORE', leased, '-inf', now)) do
  redis.call('ZADD', lanes[get_lease(id).urgent], redis.call('ZSCORE', leased, id), id)
  redis.call('HDEL', leases, id)
  redis.call('ZREM', leased, id)
end

local claimed = {}
local due, due_at = {}, {}
if cursor == #ARGV then
  local found = redis.call('ZRANGEBYSCORE', lanes[urgent], '-inf', now, 'WITHSCORES', 'LIMIT', 0, limit)
  for index = 1, #found / 2 do
    due[index], due_at[index] = found[2 * index - 1], found[2 * index]
  end
  if #due > 0 then
    redis.call('ZREMRANGEBYRANK', lanes[urgent], 0, #due - 1)
  end
end
while cursor < #ARGV and #due < limit do
  local id = arg()
  if due_by(urgent, id, now) then
    table.insert(due_at, redis.call('ZSCORE', lanes[urgent], id))
    redis.call('ZREM', lanes[urgent], id)
    table.insert(due, id)
  end
end
if #due > 0 then
  local token = string.format('%.0f', redis.call('INCR', counter))
  local ends, lease = string.format('%d', now + term), token .. ',' .. urgent .. ',0'
  -- In parts, since a call takes only so many arguments.
  for from = 1, #due, 1000 do
    local to, scores, fields, arrivals = math.min(from + 999, #due), {}, {}, {}
    local tries = redis.call('HMGET', attempts, unpack(due, from, to))
    for index = from, to do
      local at = 2 * (index - from)
      scores[at + 1], scores[at + 2], fields[at + 1], fields[at + 2] = ends, due[index], due[index], lease
      arrivals[at + 1], arrivals[at + 2] = due_at[index], due[index]
      claimed[3 * index - 2], claimed[3 * index - 1], claimed[3 * index] = due[index], token, tries[index - from + 1] or '0'
    end
    redis.call('ZADD', leased, unpack(scores))
    redis.call('HSET', leases, unpack(fields))
    redis.call('ZADD', since[urgent], 'NX', unpack(arrivals))
  end
end
return claimed
