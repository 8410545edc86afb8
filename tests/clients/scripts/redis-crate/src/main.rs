//! The `redis` crate against a running cluster: MODE PID ADDRESS..., as programs.rs describes.

use std::collections::{BTreeMap, BTreeSet};
use std::process::Command;
use std::time::{Duration, Instant};

use redis::cluster::{ClusterClient, ClusterConnection, cluster_pipe};
use redis::cluster_routing::{RoutingInfo, SingleNodeRoutingInfo};
use redis::{Client, Commands, RedisResult, Value, cmd, pipe};

const KEYS: usize = 200;
const LIMIT: Duration = Duration::from_secs(3);

fn main() -> RedisResult<()> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let [mode, pid, addresses @ ..] = &*arguments else { panic!("usage: MODE PID ADDRESS...") };
    let urls =
        |query| addresses.iter().map(|it| format!("redis://{it}/{query}")).collect::<Vec<_>>();
    for query in ["", "?protocol=resp3"] {
        match &**mode {
            "plain" => plain(Client::open(&*urls(query)[0])?.get_connection()?)?,
            "cluster" => cluster(ClusterClient::new(urls(query))?.get_connection()?)?,
            _ => {
                fail_over(&ClusterClient::new(urls(query))?, pid)?;
                break;
            }
        }
    }
    println!("passed");
    Ok(())
}

fn use_every_type(client: &mut impl Commands) -> RedisResult<()> {
    cmd("FLUSHALL").exec(client)?;
    let () = client.set_ex("session", b"\0\xff\r\n", 1000)?;
    assert_eq!(client.get::<_, Vec<u8>>("session")?, b"\0\xff\r\n");
    assert!(client.ttl::<_, i64>("session")? > 900);
    let () = client.mset(&[("a", 1), ("b", 2)])?;
    assert_eq!(client.mget::<_, Vec<Option<u8>>>(&["a", "none", "b"])?, [Some(1), None, Some(2)]);
    let () = client.hset_multiple("user", &[("age", 7), ("height", 120)])?;
    let fields: BTreeMap<String, u8> = client.hgetall("user")?;
    assert_eq!(fields, [("age".into(), 7), ("height".into(), 120)].into());
    assert_eq!(client.sadd::<_, _, u8>("tags", &[1, 2])?, 2);
    assert_eq!(client.smembers::<_, BTreeSet<u8>>("tags")?, [1, 2].into());
    cmd("COUNTER.ADD").arg("hits").arg(5).exec(client)?;
    assert_eq!(cmd("COUNTER.GET").arg("hits").query::<i64>(client)?, 5);
    assert_eq!(client.get::<_, String>("tags").unwrap_err().code(), Some("WRONGTYPE"));
    assert_eq!(client.del::<_, u8>(&["session", "user", "tags", "hits", "a", "b", "none"])?, 6);
    lock_and_count(client)
}

fn lock_and_count(client: &mut impl Commands) -> RedisResult<()> {
    let mut lock = cmd("SET");
    lock.arg(&["lock", "mine", "NX", "PX", "100000"]);
    assert_eq!([lock.query::<bool>(client)?, lock.query(client)?], [true, false]);
    assert_eq!([client.incr::<_, _, i64>("rate", 1)?, client.incr("rate", 2)?], [1, 3]);
    assert_eq!(client.del::<_, u8>(&["lock", "rate"])?, 2);
    Ok(())
}

fn plain(mut client: redis::Connection) -> RedisResult<()> {
    use_every_type(&mut client)?;
    let mut pipeline = pipe();
    (0..KEYS).for_each(|number| _ = pipeline.set(number, number).ignore().get(number));
    assert_eq!(pipeline.query::<Vec<usize>>(&mut client)?, Vec::from_iter(0..KEYS));
    let mut count = pipe();
    count.atomic().incr(5, 1).expire(5, 100);
    assert_eq!(count.query::<(i64, bool)>(&mut client)?, (6, true));
    // The first attempt changes the key that it watches, so there must be a second.
    let mut attempts = 0;
    let (sum,): (usize,) = redis::transaction(&mut client, &[7], |client, transaction| {
        attempts += 1;
        if attempts == 1 {
            let () = client.set(7, 70)?;
        }
        transaction.incr(7, 1).query(client)
    })?;
    assert_eq!((attempts, sum), (2, 71));
    let found = client.scan::<usize>()?.collect::<RedisResult<BTreeSet<_>>>()?;
    assert_eq!(found, (0..KEYS).collect());
    Ok(())
}

fn cluster(mut client: ClusterConnection) -> RedisResult<()> {
    use_every_type(&mut client)?;
    let mut pipeline = cluster_pipe();
    (0..KEYS).for_each(|number| _ = pipeline.set(number, number).ignore().get(number));
    assert_eq!(pipeline.query::<Vec<usize>>(&mut client)?, Vec::from_iter(0..KEYS));
    assert_eq!(cmd("DBSIZE").query::<usize>(&mut client)?, 3 * KEYS);
    assert_eq!(client.keys::<_, Vec<usize>>("*")?.len(), 3 * KEYS);
    let one_node = RoutingInfo::SingleNode(SingleNodeRoutingInfo::Random);
    assert_eq!(client.route_command(&cmd("DBSIZE"), one_node)?, Value::Int(KEYS as i64));
    Ok(())
}

/// The async connection fails over by itself. The blocking one asks for the slots again only when
/// it is redirected, so it must be replaced.
fn fail_over(client: &ClusterClient, pid: &str) -> RedisResult<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let mut asynchronous = runtime.block_on(client.get_async_connection())?;
    let mut blocking = client.get_connection()?;
    let keys: Vec<_> = (0..30).map(|number| format!("failover:{number}")).collect();
    keys.iter().try_for_each(|key| blocking.set(key, "before"))?;
    assert!(Command::new("sh").args(["-c", "kill -9 $0", pid]).status()?.success());
    let killed = Instant::now();
    for key in &keys {
        let value: String = loop {
            match blocking.get(key) {
                Err(error) if error.is_io_error() && killed.elapsed() < LIMIT => {
                    blocking = client.get_connection()?;
                }
                reply => break reply?,
            }
        };
        assert_eq!(value, "before");
        runtime.block_on(cmd("SET").arg(key).arg("after").exec_async(&mut asynchronous))?;
    }
    println!("carried on in {:.3} s", killed.elapsed().as_secs_f64());
    assert!(killed.elapsed() < LIMIT);
    Ok(())
}
