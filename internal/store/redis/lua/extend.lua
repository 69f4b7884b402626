-- Renews the leases that still stand, given as pairs of id and token.

local term = number_arg()
while cursor < #ARGV do
  local id, token = arg(), arg()
  local lease = get_lease(id)
  if lease and lease.token == token and tonumber(redis.call('ZSCORE', leased, id)) > now then
    redis.call('ZADD', leased, now + term, id)
  end
end
return 0
