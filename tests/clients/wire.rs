//! The bytes on a connection: inline commands, binary data, both protocols and malformed input.

use std::io::{self, BufReader, Read, Write};
use std::net::TcpStream;

use larsm::internals::tools::client::{Error, Reply, encode_command};
use larsm::internals::tools::harness::PATIENCE;

use crate::{assert_error, call, clients, launch, words};

/// A connection that also shows each reply as it was sent.
pub struct Wire(BufReader<Recorder>);

struct Recorder {
    socket: TcpStream,
    received: Vec<u8>,
}

impl Read for Recorder {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.socket.read(buffer)?;
        self.received.extend_from_slice(&buffer[..length]);
        Ok(length)
    }
}

impl Wire {
    pub fn connect(address: &str) -> Self {
        let socket = TcpStream::connect(address).unwrap();
        socket.set_nodelay(true).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(BufReader::new(Recorder { socket, received: Vec::new() }))
    }

    pub fn send(&mut self, bytes: &[u8]) {
        self.0.get_mut().socket.write_all(bytes).unwrap();
    }

    /// The next reply, and its bytes with escapes.
    #[track_caller]
    pub fn receive(&mut self) -> (Reply, String) {
        let reply = Reply::read(&mut self.0).unwrap();
        let length = self.0.get_ref().received.len() - self.0.buffer().len();
        (reply, self.0.get_mut().received.drain(..length).as_slice().escape_ascii().to_string())
    }

    /// Waits for the server to close the connection, or to send something.
    pub fn is_closed(&mut self) -> bool {
        matches!(Reply::read(&mut self.0), Err(Error::Closed | Error::Io(_)))
    }
}

#[test]
fn inline_commands_take_quotes_and_mix_with_arrays() {
    let cluster = launch();
    let mut wire = Wire::connect(&cluster.client_address(1));
    wire.send(b"\r\n  set  'a key'  \"one\\r\\n\\x00\\\"two\"\n*0\r\n");
    wire.send(b"*2\r\n$3\r\nGET\r\n$5\r\na key\r\nECHO ''\r\nQUIT\r\nPING\r\n");
    for expected in [Reply::ok(), Reply::bulk("one\r\n\0\"two"), Reply::bulk(""), Reply::ok()] {
        assert_eq!(wire.receive().0, expected);
    }
    assert!(wire.is_closed());
}

#[test]
fn keys_fields_members_and_values_are_any_bytes() {
    let cluster = launch();
    let [mut writer, mut reader, _] = clients(&cluster);
    let every_byte: Vec<u8> = (0..=255).collect();
    let large = every_byte.repeat(4096);
    for bytes in [&b""[..], b"\r\n", b"\0", b"*1\r\n$4\r\nQUIT\r\n", &every_byte] {
        let (one, twice) = (Reply::bulk(bytes), vec![Reply::bulk(bytes); 2]);
        let cases: [(&[_], &[u8], _); 4] = [
            (&[&b"SET"[..], bytes, bytes], b"GET", one.clone()),
            (&[b"SET", bytes, &large], b"GET", Reply::bulk(&large)),
            (&[b"HSET", bytes, bytes, bytes], b"HGETALL", Reply::Array(twice)),
            (&[b"SADD", bytes, bytes], b"SMEMBERS", Reply::Array(vec![one.clone()])),
        ];
        for (write, read, expected) in cases {
            writer.call(write).unwrap().into_result().unwrap();
            assert!(reader.call(&[read, bytes]).unwrap() == expected, "{bytes:?}");
            assert_eq!(call(&mut reader, "KEYS *"), Reply::Array(vec![one.clone()]));
            assert_eq!(reader.call(&[b"DEL", bytes]).unwrap(), Reply::Integer(1));
        }
    }
}

/// Such values stay in the buffers that they came in, with whatever came before and after them.
#[test]
fn large_values_keep_their_place_in_a_pipeline() {
    let cluster = launch();
    let [mut writer, mut reader, _] = clients(&cluster);
    let value = |length: usize| format!("{length}").repeat(length / 6);
    let values = [300_000, 1_000_000, 600, 140_000, 2_000_000, 300_000].map(value);
    let mut commands = Vec::new();
    for (value, key) in values.iter().zip(["a", "b"].into_iter().cycle()) {
        commands.extend([vec!["SETEX", key, "1000", value], vec!["GET", key], vec!["ECHO", value]]);
    }
    let replies = writer.pipeline(&commands).unwrap();
    for (value, replies) in values.iter().zip(replies.chunks(3)) {
        assert!(replies == [Reply::ok(), Reply::bulk(value), Reply::bulk(value)]);
    }
    assert!(call(&mut reader, "GET a") == Reply::bulk(&values[4]));
    assert!(matches!(call(&mut reader, "TTL a"), Reply::Integer(900..=1000)));
}

#[test]
fn hello_changes_the_protocol_in_the_middle_of_a_pipeline() {
    let cluster = launch();
    let (mut wire, mut bytes) = (Wire::connect(&cluster.client_address(1)), Vec::new());
    let script = [
        ("HSET h f v", r":1\r\n"),
        ("SADD s m", r":1\r\n"),
        ("MGET a b", r"*2\r\n$-1\r\n$-1\r\n"),
        ("HELLO 3", r"%7\r\n"),
        ("MGET a b", r"*2\r\n_\r\n_\r\n"),
        ("HGETALL h", r"%1\r\n$1\r\nf\r\n$1\r\nv\r\n"),
        ("SMEMBERS s", r"~1\r\n$1\r\nm\r\n"),
        ("HELLO 4", "-NOPROTO"),
        ("HELLO 3 SETNAME early late", "-ERR"),
        ("CLIENT GETNAME", r"$5\r\nearly\r\n"),
        ("EXEC now", "-EXECABORT"),
        ("RESET", r"+RESET\r\n"),
        ("HGETALL h", r"*2\r\n$1\r\nf\r\n$1\r\nv\r\n"),
    ];
    script.iter().for_each(|(line, _)| encode_command(&words(line), &mut bytes));
    // One byte at a time, and then all at once.
    for size in [1, bytes.len()] {
        bytes.chunks(size).for_each(|piece| wire.send(piece));
        for (line, start) in script {
            let (_, sent) = wire.receive();
            assert!(sent.starts_with(start), "{line} got {sent}");
        }
        call(&mut cluster.client(2).unwrap(), "FLUSHALL");
    }
}

#[test]
fn malformed_input_ends_only_its_own_connection() {
    let mut cluster = launch();
    let mut bystander = cluster.client(1).unwrap();
    let mut unfinished = Wire::connect(&cluster.client_address(1));
    unfinished.send(b"*3\r\n$3\r\nSET\r\n$4\r\nslow\r\n$5\r\nva");
    for input in [
        &b"*x\r\n"[..],
        b"*99999999999999999999999\r\n",
        b"*1\r\n*1\r\n$4\r\nPING\r\n",
        b"*1\r\n$-1\r\n",
        b"*1\r\n$4\r\nPINGPONG\r\n",
        b"*2\r\n$3\r\nGET\r\n:1\r\n",
        b"SET key \"unbalanced\r\n",
    ] {
        let mut wire = Wire::connect(&cluster.client_address(1));
        wire.send(&[b"SET before 1\r\n", input, b"SET after 1\r\n"].concat());
        assert_eq!(wire.receive().0, Reply::ok());
        assert_error(&wire.receive().0, "ERR", "Protocol error");
        assert!(wire.is_closed());
        assert_eq!(call(&mut bystander, "DEL before after slow"), Reply::Integer(1));
    }
    unfinished.send(b"lue\r\n");
    assert_eq!(unfinished.receive().0, Reply::ok());
    assert_eq!(call(&mut bystander, "GET slow"), Reply::bulk("value"));
    cluster.check_for_crashes().unwrap();
}
