-- Renews the leases that still stand, given as pairs of id and token.

local term = number_arg()
while cursor < #ARGV do
  local id, token = arg(), arg()
  if lease_stands(id, token) then
    redis.call('ZADD', leased, now + term, id)
  end
end
return 0
