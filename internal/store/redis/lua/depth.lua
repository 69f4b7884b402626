-- Returns for each lane how many ids are due and the longest wait, then how
-- many are delayed, then the leased ids.

local reply, delayed = {}, 0
for urgent = 0, 1 do
  local due = redis.call('ZCOUNT', lanes[urgent], '-inf', now)
  local first = redis.call('ZRANGE', lanes[urgent], 0, 0, 'WITHSCORES')[2]
  local first_claimed = redis.call('ZRANGE', since[urgent], 0, 0, 'WITHSCORES')[2]
  table.insert(reply, tostring(due))
  table.insert(reply, string.format('%.0f', now - math.min(now, tonumber(first or now), tonumber(first_claimed or now))))
  delayed = delayed + redis.call('ZCARD', lanes[urgent]) - due
end
table.insert(reply, tostring(delayed))
for _, id in ipairs(redis.call('ZRANGE', leased, 0, -1)) do
  table.insert(reply, id)
end
return reply
