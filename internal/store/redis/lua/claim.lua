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
  local ends, lease = string.format('%d', now + term), token .. ',' .. urgent .. ',0'
  -- In parts, since a call takes only so many arguments.
  for from = 1, #due, 1000 do
    local to, scores, fields = math.min(from + 999, #due), {}, {}
    local tries = redis.call('HMGET', attempts, unpack(due, from, to))
    for index = from, to do
      local at = 2 * (index - from)
      scores[at + 1], scores[at + 2], fields[at + 1], fields[at + 2] = ends, due[index], due[index], lease
      claimed[3 * index - 2], claimed[3 * index - 1], claimed[3 * index] = due[index], token, tries[index - from + 1] or '0'
    end
    redis.call('ZADD', leased, unpack(scores))
    redis.call('HSET', leases, unpack(fields))
  end
end
return claimed
