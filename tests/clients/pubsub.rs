//! Messages, across replicas and shards.

use std::thread;
use std::time::Duration;

use larsm::internals::tools::client::Reply;
use larsm::internals::tools::harness::ClusterSpec;

use crate::{
    assert_error, assert_replies, call, clients, items, launch, launch_with, next_reply, pipeline,
    send, spec, wait_for_info, wait_until, words,
};

#[test]
fn subscribers_on_every_replica_hear_one_order_however_messages_are_sent() {
    const EACH: usize = 60;
    let cluster = launch();
    let mut subscribers = clients(&cluster);
    for subscriber in &mut subscribers {
        assert_replies(subscriber, "SUBSCRIBE news", "[subscribe news 1]");
    }
    let ways = [
        "PUBLISH news TEXT",
        "SET KEY 1; PUBLISH news TEXT",
        "MULTI; INCR KEY; PUBLISH news TEXT; EXEC",
        "SELECT 7; MULTI; INCR KEY; PUBLISH news TEXT; EXEC",
        "EVAL redis.call('publish','news',ARGV[1]) 1 KEY TEXT",
    ];
    thread::scope(|scope| {
        for (way, script) in ways.into_iter().enumerate() {
            let mut client = cluster.client(1 + way as u32 % 3).unwrap();
            scope.spawn(move || {
                for number in 0..EACH {
                    let script = script.replace("KEY", &format!("key{number}"));
                    let replies = pipeline(
                        &mut client,
                        &script.replace("TEXT", &format!("{way}:{number:02}")),
                    );
                    assert!(replies.iter().all(|it| it.error_code().is_none()), "{replies:?}");
                }
            });
        }
    });
    let heard = subscribers
        .map(|mut it| Vec::from_iter((0..ways.len() * EACH).map(|_| next_reply(&mut it))));
    assert!(heard[0] == heard[1] && heard[0] == heard[2]);
    for way in 0..ways.len() {
        let own =
            heard[0].iter().filter(|it| it.starts_with(&format!("[message news {way}:"))).cloned();
        assert!(own.eq((0..EACH).map(|number| format!("[message news {way}:{number:02}]"))));
    }
}

#[test]
fn a_pipelines_messages_keep_their_order_whichever_shards_publish_them() {
    let cluster = launch();
    let [mut subscriber, mut publisher, _] = clients(&cluster);
    call(&mut subscriber, "SUBSCRIBE news");
    let script = "EVAL redis.call('publish','news',ARGV[1]) 1 KEY TEXT";
    let queued_script = format!("MULTI; {script}; EXEC");
    let ways = [
        "PUBLISH news TEXT",
        "SET KEY 1; PUBLISH news TEXT",
        "MULTI; SET KEY 1; PUBLISH news TEXT; EXEC",
        script,
        &queued_script,
    ];
    let sends = ways.iter().flat_map(|way| ["{news}", "a", "b"].map(|key| (way, key)));
    for (first, second) in sends.clone().flat_map(|it| sends.clone().map(move |next| (it, next))) {
        if first.0.contains("EVAL") && second.0.contains("EVAL") && first.1 != second.1 {
            continue;
        }
        let commands = [(first, "1"), (second, "2")]
            .map(|((way, key), text)| way.replace("KEY", key).replace("TEXT", text))
            .join("; ");
        pipeline(&mut publisher, &commands);
        let heard = [(); 2].map(|()| next_reply(&mut subscriber));
        assert_eq!(heard, ["[message news 1]", "[message news 2]"], "{commands}");
    }
}

#[test]
fn a_transaction_that_runs_has_its_message_passed_on_though_its_client_is_gone() {
    let mut cluster = launch();
    let [mut subscriber, mut observer] = [1; 2].map(|id| cluster.client(id).unwrap());
    call(&mut subscriber, "SUBSCRIBE news");
    // They are in different shards, so one is not the channel's.
    for key in ["a", "b"] {
        let mut publisher = cluster.client(1).unwrap();
        let id = call(&mut publisher, "CLIENT ID").as_integer().unwrap();
        pipeline(&mut publisher, &format!("MULTI; INCR {key}; PUBLISH news {key}"));
        let mut is_listed =
            || items(&call(&mut observer, "CLIENT LIST")).concat().contains("cmd=exec");
        wait_until("the last has gone", || !is_listed());
        [2, 3].into_iter().for_each(|id| cluster.pause(id).unwrap());
        send(&mut publisher, "EXEC");
        wait_until("it waits for a majority", is_listed);
        let dropped = format!("larsm_clients_dropped:{}", 1 + u8::from(key == "b"));
        assert_replies(&mut observer, &format!("CLIENT KILL ID {id}"), "1");
        wait_for_info(&mut observer, &dropped);
        [2, 3].into_iter().for_each(|id| cluster.resume(id).unwrap());
        assert_eq!(next_reply(&mut subscriber), format!("[message news {key}]"));
    }
}

#[test]
fn each_kind_of_subscription_has_its_own_messages_and_counts() {
    let cluster = launch();
    let ([mut near, mut far, _], mut subscriber) = (clients(&cluster), cluster.client(1).unwrap());
    assert_replies(
        &mut subscriber,
        "SUBSCRIBE ab; PSUBSCRIBE a*; SSUBSCRIBE ab; GET key; PING",
        "[subscribe ab 1]; [psubscribe a* 2]; [ssubscribe ab 1]; ERR; [pong ]",
    );
    let questions = "PUBSUB CHANNELS; PUBSUB NUMSUB ab; PUBSUB NUMPAT; PUBSUB SHARDCHANNELS b*; PUBSUB SHARDNUMSUB ab";
    assert_replies(&mut near, questions, "[ab]; [ab 1]; 1; []; [ab 1]");
    assert_replies(&mut far, "PUBLISH ab one; SPUBLISH ab two", "0; 0");
    assert_replies(&mut near, "PUBLISH ax three", "1");
    send(&mut subscriber, "UNSUBSCRIBE");
    let mut heard = [(); 5].map(|()| next_reply(&mut subscriber));
    heard[..4].sort();
    let expected = [
        "[message ab one]",
        "[pmessage a* ab one]",
        "[pmessage a* ax three]",
        "[smessage ab two]",
        "[unsubscribe ab 1]",
    ];
    assert_eq!(heard, expected);
    assert_replies(&mut subscriber, "RESET; GET key", "RESET; nil");
    assert_replies(&mut near, questions, "[]; [ab 0]; 0; []; [ab 0]");

    call(&mut subscriber, "HELLO 3");
    assert_replies(&mut subscriber, "SUBSCRIBE ab; GET key; PING", "[subscribe ab 1]; nil; PONG");
    call(&mut far, "PUBLISH ab four");
    assert_eq!(
        subscriber.receive().unwrap(),
        Reply::Push(["message", "ab", "four"].map(Reply::bulk).into())
    );
    drop(subscriber);
    wait_for_info(&mut near, "pubsub_channels:0");
}

#[test]
fn a_subscriber_on_a_lagging_replica_hears_what_was_published_before_it_left() {
    let mut cluster = launch();
    let [mut subscriber, _, mut publisher] = clients(&cluster);
    for (join, leave, heard, last) in [
        ("SUBSCRIBE ab", "UNSUBSCRIBE ab", "[message ab late]", "[unsubscribe ab 0]"),
        ("SUBSCRIBE ab", "UNSUBSCRIBE", "[message ab late]", "[unsubscribe ab 0]"),
        ("PSUBSCRIBE a*", "PUNSUBSCRIBE a*", "[pmessage a* ab late]", "[punsubscribe a* 0]"),
        ("SUBSCRIBE ab", "RESET", "[message ab late]", "RESET"),
    ] {
        call(&mut subscriber, join);
        cluster.pause(1).unwrap();
        assert_replies(&mut publisher, "PUBLISH ab late", "0");
        send(&mut subscriber, leave);
        cluster.resume(1).unwrap();
        assert_eq!(next_reply(&mut subscriber), heard);
        assert_eq!(next_reply(&mut subscriber), last);
    }
}

#[test]
fn a_message_that_is_ordered_just_after_an_unsubscribe_is_not_heard_or_counted() {
    let mut cluster = launch_with(ClusterSpec { shards: 1, ..spec() });
    let [mut subscriber, mut publisher, mut observer] =
        [1; 3].map(|id| cluster.client(id).unwrap());
    call(&mut subscriber, "SUBSCRIBE news");
    // Without a majority both wait, and then run at one cut.
    [2, 3].into_iter().for_each(|id| cluster.pause(id).unwrap());
    for (client, line, name) in [
        (&mut subscriber, "UNSUBSCRIBE", "cmd=unsubscribe"),
        (&mut publisher, "PUBLISH news late", "cmd=publish"),
    ] {
        send(client, line);
        wait_until(name, || items(&call(&mut observer, "CLIENT LIST")).concat().contains(name));
    }
    [2, 3].into_iter().for_each(|id| cluster.resume(id).unwrap());
    assert_eq!(next_reply(&mut publisher), "0");
    assert_eq!(next_reply(&mut subscriber), "[unsubscribe news 0]");
}

#[test]
fn a_subscriber_that_has_missed_messages_is_dropped_even_as_it_leaves() {
    let extra_config = "max_subscriber_buffer = \"64KiB\"".into();
    let cluster = launch_with(ClusterSpec { extra_config, ..spec() });
    for leave in ["UNSUBSCRIBE news", "RESET", "QUIT"] {
        let mut subscriber = cluster.client(1).unwrap();
        call(&mut subscriber, "HELLO 3");
        call(&mut subscriber, "SUBSCRIBE news");
        let script = "redis.call('publish','news',('x'):rep(40000))".repeat(4);
        subscriber.queue(&["EVAL", &script, "0"]);
        subscriber.queue(&words(leave));
        send(&mut subscriber, "PING");
        let replies: Vec<_> = std::iter::from_fn(|| subscriber.receive().ok()).take(3).collect();
        assert!(replies.len() <= 1, "{replies:?}");
    }
    wait_for_info(&mut cluster.client(1).unwrap(), "larsm_clients_dropped:3");
}

#[test]
fn a_subscriber_that_cannot_leave_in_order_is_disconnected() {
    let mut cluster =
        launch_with(ClusterSpec { request_timeout: Duration::from_secs(2), ..spec() });
    let mut subscriber = cluster.client(1).unwrap();
    call(&mut subscriber, "SUBSCRIBE news");
    [2, 3].into_iter().for_each(|id| cluster.kill(id));
    assert_error(&call(&mut subscriber, "UNSUBSCRIBE news"), "CLUSTERDOWN", "");
    assert!(subscriber.call(&["PING"]).is_err());
}

#[test]
fn a_subscription_is_turned_away_with_the_rest_of_its_pipeline() {
    let mut cluster =
        launch_with(ClusterSpec { request_timeout: Duration::from_secs(2), ..spec() });
    let mut client = cluster.client(1).unwrap();
    [2, 3].into_iter().for_each(|id| cluster.pause(id).unwrap());
    client.queue(&["GET", "key"]);
    send(&mut client, "SUBSCRIBE news");
    assert_eq!(next_reply(&mut client), "CLUSTERDOWN");
    [2, 3].into_iter().for_each(|id| cluster.resume(id).unwrap());
    assert_eq!(next_reply(&mut client), "CLUSTERDOWN");
}

#[test]
fn a_pipeline_hears_no_message_from_before_its_subscription_or_after_its_end() {
    let cluster = launch();
    for key in 'a'..='h' {
        let mut client = cluster.client(1).unwrap();
        call(&mut client, "HELLO 3");
        let commands = format!("SET {key} 1; PUBLISH news early; SUBSCRIBE news; PING");
        assert_replies(&mut client, &commands, "OK; 0; [subscribe news 1]; PONG");
        let commands = format!("SET {key} 1; PUBLISH news own; UNSUBSCRIBE; SUBSCRIBE news");
        assert_replies(&mut client, &commands, "OK; 1; [message news own]; [unsubscribe news 0]");
        assert_eq!(next_reply(&mut client), "[subscribe news 1]");
        assert_replies(&mut client, "PUBLISH news last; QUIT", "1; [message news last]");
        assert_eq!(next_reply(&mut client), "OK");
        assert!(client.receive().is_err());
        wait_for_info(&mut cluster.client(1).unwrap(), "pubsub_channels:0");
    }
}

#[test]
fn a_subscriber_that_does_not_read_is_dropped_and_too_many_subscriptions_are_refused() {
    let extra_config = "max_subscriber_buffer = \"1MiB\"\nmax_subscriptions = 3".into();
    let cluster = launch_with(ClusterSpec { extra_config, ..spec() });
    let [mut publisher, mut deaf, mut keen] = [1; 3].map(|id| cluster.client(id).unwrap());
    call(&mut deaf, "SUBSCRIBE news");
    assert_error(&call(&mut keen, "SUBSCRIBE a b c"), "ERR", "max_subscriptions");
    call(&mut keen, "SUBSCRIBE news");
    let text = "x".repeat(200_000);
    for _ in 0..200 {
        call(&mut publisher, &format!("PUBLISH news {text}"));
        assert!(next_reply(&mut keen).ends_with("xx]"));
    }
    wait_for_info(&mut publisher, "larsm_clients_dropped:1");
    assert!(std::iter::from_fn(|| deaf.receive().ok()).count() < 200);
    assert_replies(&mut keen, "SUBSCRIBE a; SUBSCRIBE b", "[subscribe a 2]; [subscribe b 3]");
}

#[test]
fn unread_messages_count_against_max_client_buffers() {
    let extra_config = "max_client_buffers = \"64MiB\"".into();
    let cluster = launch_with(ClusterSpec { extra_config, ..spec() });
    let [mut publisher, deaf @ ..] = [1; 9].map(|id| cluster.client(id).unwrap());
    let _deaf = deaf.map(|mut it| (call(&mut it, "PSUBSCRIBE n*"), it));
    // Each is owed less than max_subscriber_buffer.
    for _ in 0..280 {
        call(&mut publisher, &format!("PUBLISH news {}", "x".repeat(100_000)));
    }
    wait_until("some are dropped", || {
        call(&mut publisher, "PUBLISH news x").as_integer() < Some(8)
    });
}
