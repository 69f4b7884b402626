-- Counts the ids that are leased, or due within a horizon.

local last = now + number_arg()
if cursor < #ARGV then
  local count = 0
  while cursor < #ARGV do
    local id = arg()
    if get_lease(id) or due_by(0, id, last) or due_by(1, id, last) then
      count = count + 1
    end
  end
  return count
end
return redis.call('ZCARD', leased)
  + redis.call('ZCOUNT', lanes[0], '-inf', last)
  + redis.call('ZCOUNT', lanes[1], '-inf', last)
