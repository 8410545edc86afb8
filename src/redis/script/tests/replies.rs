use super::super::Interrupted;
use super::{Setup, USUAL, assert_results};
use crate::redis::resp::Protocol;

const RESP3: Setup = Setup { protocol: Protocol::Resp3, ..USUAL };

#[test]
fn a_result_is_written_in_the_clients_protocol() {
    for (source, resp2, resp3) in [
        ("return {1.9, 'a', true, false, nil, 2}", "*4 :1 $1 a :1 $-1", "*4 :1 $1 a :1 _"),
        ("redis.setresp(3) return {true, false}", "*2 :1 :0", "*2 #t #f"),
        ("return {double = 0.1}", "$19 0.10000000000000001", ",0.10000000000000001"),
        ("return {map = {a = 1}}", "*2 $1 a :1", "%1 $1 a :1"),
        ("return {set = {a = 1}}", "*1 $1 a", "~1 $1 a"),
        ("return {big_number = '12'}", "$2 12", "(12"),
        ("return {verbatim_string = {format = 'md', string = 'x'}}", "$1 x", "=5 md :x"),
        ("return {err = 'NO a\\nb\\r\\n'}", "-NO a b", "-NO a b"),
    ] {
        assert_eq!((&*USUAL.reply(source), &*RESP3.reply(source)), (resp2, resp3));
    }
}

#[test]
fn a_reply_passes_through_a_script_unchanged() {
    for reply in ["+OK", "-NO way", "*2 :-1 *1 $1 x", "%1 $1 a ,1.5", "~1 :1", "#f", "_", "(9"] {
        let raw = reply.replace(' ', "\\r\\n").replace("NO\\r\\n", "NO ");
        let source = format!("redis.setresp(3) return redis.pcall('raw', '{raw}\\r\\n')");
        assert_eq!(RESP3.reply(&source), reply);
    }
}

#[test]
fn a_command_gets_strings_and_exact_numbers() {
    assert_results(&[
        ("return unpack(redis.call(KEYS[1], ARGV[2], 2 ^ 53))", "k bc 9007199254740992"),
        ("redis.call('x', {})", "ERR Lua redis lib command arguments must be strings or integers"),
        ("return pcall(redis.call, 'x', {}), unpack(redis.call('y'))", "false y"),
        ("redis.call('raw', '-NO way\\r\\n') return 'went on'", "NO way"),
        ("return redis.call('raw', '$-1\\r\\n')", "false"),
    ]);
}

#[test]
fn nothing_catches_an_interruption() {
    for source in [
        "redis.pcall('stop')",
        "pcall(redis.call, 'stop')",
        "coroutine.resume(coroutine.create(function() redis.call('stop') end))",
    ] {
        assert_eq!(USUAL.run(source).reply, Err(Interrupted));
    }
}
