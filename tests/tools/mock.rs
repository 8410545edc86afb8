//! Servers that behave, or misbehave, as a test tells them to.

use std::io::{BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::thread;

use futures_rustls::rustls::pki_types::PrivateKeyDer;
use futures_rustls::rustls::{ServerConfig, ServerConnection, StreamOwned};
use larsm::internals::config::tls;
use larsm::internals::tools::client::{Client, Options, Reply};

/// Gives the bytes to send in answer to a command.
pub trait Script: Fn(&[&str]) -> String + Send + Sync + 'static {}
impl<F: Fn(&[&str]) -> String + Send + Sync + 'static> Script for F {}

/// Makes one command into others, each with its words separated by spaces.
pub type Rewrite = fn(&[&str]) -> Vec<String>;

/// Returns the server's address.
pub fn serve(script: impl Script) -> String {
    listen(move |socket| converse(socket, &script))
}

/// Returns the server's address, and the file in `dir` that holds its certificate.
pub fn serve_tls(dir: &Path, script: impl Script) -> (String, PathBuf) {
    let identity = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    let key = PrivateKeyDer::Pkcs8(identity.signing_key.serialize_der().into());
    let config = ServerConfig::builder_with_provider(tls::provider())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(vec![identity.cert.der().clone()], key);
    let config = Arc::new(config.unwrap());
    let address = listen(move |socket| {
        converse(StreamOwned::new(ServerConnection::new(config.clone()).unwrap(), socket), &script);
    });
    let certificate = dir.join(format!("{address}.pem"));
    std::fs::write(&certificate, identity.cert.pem()).unwrap();
    (address, certificate)
}

/// Sends each command on to `server` as the commands that `rewrite` makes of it, one at a
/// time, and answers with the last reply. Returns its own address.
pub fn relay(server: String, rewrite: Rewrite) -> String {
    listen(move |socket| {
        let client = Mutex::new(Client::connect(&server, &Options::default()).unwrap());
        converse(socket, &move |command: &[&str]| {
            let mut client = client.lock().unwrap();
            let call = |line: &String| client.call(&Vec::from_iter(line.split(' '))).unwrap();
            encode(Vec::from_iter(rewrite(command).iter().map(call)).last().unwrap())
        });
    })
}

fn encode(reply: &Reply) -> String {
    match reply {
        Reply::Status(text) => format!("+{text}\r\n"),
        Reply::Error(text) => format!("-{text}\r\n"),
        Reply::Integer(number) => format!(":{number}\r\n"),
        Reply::Null => "$-1\r\n".to_owned(),
        Reply::Array(items) => {
            format!("*{}\r\n{}", items.len(), String::from_iter(items.iter().map(encode)))
        }
        _ => bulk(reply.as_str().unwrap()),
    }
}

pub fn bulk(text: &str) -> String {
    format!("${}\r\n{text}\r\n", text.len())
}

fn listen(handle: impl Fn(TcpStream) + Send + Sync + 'static) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let handle = Arc::new(handle);
    thread::spawn(move || {
        for socket in listener.incoming().flatten() {
            socket.set_nodelay(true).unwrap();
            let handle = handle.clone();
            thread::spawn(move || handle(socket));
        }
    });
    address
}

fn converse(stream: impl Read + Write, script: &impl Script) {
    let mut stream = BufReader::new(stream);
    while let Ok(Reply::Array(command)) = Reply::read(&mut stream) {
        let words: Vec<_> = command.iter().map(|word| word.as_str().unwrap()).collect();
        if stream.get_mut().write_all(script(&words).as_bytes()).is_err() {
            return;
        }
    }
}
