use std::time::Duration;

use larsm::internals::config::Secret;
use larsm::internals::tools::client::{Client, Error, Options, Reply, tls_config};

use crate::mock;

fn echo(command: &[&str]) -> String {
    match command {
        ["AUTH", "sesame"] => "+OK\r\n".to_owned(),
        ["ECHO", text] => mock::bulk(text),
        _ => "-WRONGPASS no\r\n".to_owned(),
    }
}

#[test]
fn a_pipeline_larger_than_the_socket_buffers_does_not_deadlock() {
    let mut client = Client::connect(&mock::serve(echo), &Options::default()).unwrap();
    let texts: Vec<_> = (0..2_000).map(|n| format!("{n:10000}")).collect();
    let replies = client.pipeline(texts.iter().map(|text| ["ECHO", text])).unwrap();
    assert!(replies.into_iter().eq(texts.iter().map(Reply::bulk)));
}

#[test]
fn connecting_checks_the_password() {
    let address = mock::serve(echo);
    let with = |password| Options { password: Some(Secret::new(password)), ..Options::default() };
    assert!(Client::connect(&address, &with("sesame")).is_ok());
    assert!(matches!(Client::connect(&address, &with("barley")), Err(Error::Refused(_))));
}

#[test]
fn tls_trusts_only_the_given_authority() {
    let dir = tempfile::tempdir().unwrap();
    let (address, authority) = mock::serve_tls(dir.path(), echo);
    let (impostor, _) = mock::serve_tls(dir.path(), echo);
    let options = Options { tls: Some(tls_config(&authority).unwrap()), ..Options::default() };
    let mut client = Client::connect(&address, &options).unwrap();
    assert_eq!(client.call(&["ECHO", "hi"]).unwrap(), Reply::bulk("hi"));
    assert!(matches!(Client::connect(&impostor, &options), Err(Error::Connect { .. })));
}

#[test]
fn a_silent_server_times_out() {
    let address = mock::serve(|_: &[&str]| String::new());
    let options = Options { io_timeout: Duration::from_millis(20), ..Options::default() };
    let mut client = Client::connect(&address, &options).unwrap();
    assert!(matches!(client.call(&["PING"]), Err(Error::TimedOut)));
}
