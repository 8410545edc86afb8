# redis-rb through Sentinel: SIGNAL_FILE ADDRESS..., as sentinel.rs describes.

require "redis"

signal_file, *addresses = ARGV
password = ENV["PASSWORD"]
sentinels = addresses.map { |it| it.split(":") }.map { |host, port| { host:, port: port.to_i, password: } }
tls = password ? { ssl: true, ssl_params: { ca_file: ENV["CA_FILE"] } } : {}
client = Redis.new(url: "redis://larsm", sentinels:, password:, timeout: 10, **tls)

keys = (0...30).map { |number| "key:#{number}" }
raise "not on the first replica" unless client.info["larsm_replica_id"] == "1"
keys.each { |key| client.set(key, "before") }

puts "working"
$stdout.flush
sleep 0.01 until File.exist?(signal_file)

if ENV["LEAVE_MINORITY"]
  begin
    client.get(keys.first)
    raise "a minority answered"
  rescue Redis::CommandError => error
    client.close if error.message.start_with?("CLUSTERDOWN")
  end
end
raise "a key is lost" unless keys.all? { |key| client.get(key) == "before" }
raise "still on the first replica" if client.info["larsm_replica_id"] == "1"
keys.each { |key| client.set(key, "after") }
puts "passed"
