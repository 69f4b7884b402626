-- Leases due ids from one lane. Returns id, token and attempts for each.

local urgent, limit, term = number_arg(), number_arg(), number_arg()

for _, id in ipairs(redis.call('ZRANGEBYSCORE', leased, '-inf', now)) do
  redis.call('ZADD', lanes[get_lease(id).urgent], redis.call('ZSCORE', leased, id), id)
  drop_lease(id)
end

local claimed = {}
local due = {}
if cursor == #ARGV then
  due = redis.call('ZRANGEBYSCORE', lanes[urgent], '-inf', now, 'LIMIT', 0, limit)
  if #due > 0 then
    redis.call('ZREMRANGEBYRANK', lanes[urgent], 0, #due - 1)
  end
end
while cursor < #ARGV and #due < limit do
  local id = arg()
  if due_by(urgent, id, now) then
    redis.call('ZREM', lanes[urgent], id)
    table.insert(due, id)
  end
end
if #due > 0 then
  local token = string.format('%.0f', redis.call('INCR', counter))
  for _, id in ipairs(due) do
    redis.call('ZADD', leased, now + term, id)
    put_lease(id, { token = token, urgent = urgent, again = 0 })
    table.insert(claimed, id)
    table.insert(claimed, token)
    table.insert(claimed, redis.call('HGET', attempts, id) or '0')
  end
end
return claimed
