-- Counts the ids that are leased, or due within a horizon.

local last = now + number_arg()
return redis.call('ZCARD', leased)
  + redis.call('ZCOUNT', lanes[0], '-inf', last)
  + redis.call('ZCOUNT', lanes[1], '-inf', last)
