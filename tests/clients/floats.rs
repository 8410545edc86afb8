//! The numbers of INCRBYFLOAT.

use std::time::{Duration, Instant};

use fastrand::Rng;
use larsm::internals::tools::client::Reply;

use crate::forms::floats::{odd_texts, random_text};
use crate::{assert_error, assert_replies, clients, launch};

#[test]
fn sums_have_the_digits_that_redis_prints() {
    let cluster = launch();
    let [mut a, mut b, _] = clients(&cluster);
    assert_replies(&mut a, "INCRBYFLOAT n 0.1; INCRBYFLOAT n 0.2", "0.1; 0.3");
    assert_replies(&mut b, "GET n; INCRBYFLOAT n -0.3; INCRBYFLOAT n 0x1.8p1", "0.3; 0; 3");
    assert_replies(&mut b, "INCRBYFLOAT n inf; INCRBYFLOAT n 1e4933; GET n", "ERR; ERR; 3");
    assert_replies(
        &mut a,
        "HINCRBYFLOAT h f 5e3; HINCRBYFLOAT h f 1e20",
        "5000; 100000000000000005000",
    );
}

/// Every replica parses the text, and does so again whenever it replays its log.
#[test]
fn no_text_stops_or_holds_up_a_replica() {
    let mut cluster = launch();
    let [mut writer, mut reader, _] = clients(&cluster);
    let mut rng = Rng::with_seed(1);
    for text in odd_texts().into_iter().chain((0..1000).map(|_| random_text(&mut rng))) {
        let started = Instant::now();
        let replies = writer.pipeline([["SET", "n", "1"], ["INCRBYFLOAT", "n", &text]]).unwrap();
        assert!(started.elapsed() < Duration::from_secs(2), "{text:.80} took long");
        let stored = reader.call(&["GET", "n"]).unwrap();
        if replies[1].error_code().is_some() {
            assert_error(&replies[1], "ERR", "");
            assert_eq!(stored, Reply::bulk("1"), "{text:.80}");
        } else {
            assert_eq!(stored, replies[1], "{text:.80}");
        }
    }
    cluster.check_for_crashes().unwrap();
}
