//! Accepting connections, on a thread for each port.

use std::io;
use std::net::{Shutdown, TcpListener, TcpStream};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use socket2::SockRef;

/// Dropping it closes the port.
pub struct Acceptor {
    listener: TcpListener,
    thread: Option<JoinHandle<()>>,
}

impl Acceptor {
    pub fn start(
        what: &'static str,
        listener: TcpListener,
        mut deliver: impl FnMut(TcpStream) + Send + 'static,
    ) -> io::Result<Self> {
        listener.set_nonblocking(false)?;
        let accepting = listener.try_clone()?;
        let thread = thread::Builder::new().name(format!("accept-{what}")).spawn(move || {
            let mut failing = false;
            loop {
                match accepting.accept() {
                    Ok((socket, _)) => {
                        failing = false;
                        deliver(socket);
                    }
                    // The listener was shut down.
                    Err(error) if error.kind() == io::ErrorKind::InvalidInput => return,
                    Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                    Err(error) => {
                        if !std::mem::replace(&mut failing, true) {
                            tracing::warn!(%error, "cannot accept {what} connections; is the open-files limit too low?");
                        }
                        thread::sleep(Duration::from_millis(50));
                    }
                }
            }
        })?;
        Ok(Self { listener, thread: Some(thread) })
    }
}

impl Drop for Acceptor {
    fn drop(&mut self) {
        if SockRef::from(&self.listener).shutdown(Shutdown::Both).is_ok() {
            self.thread.take().map(JoinHandle::join);
        }
    }
}
