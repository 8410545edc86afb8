//! Both drivers, held to the same behaviour.

use std::future::poll_fn;
use std::io::{ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::rc::Rc;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use futures_lite::{AsyncReadExt, AsyncWriteExt};

use super::operations::with_io;
use super::timers::sleep;
use super::{EventLoop, Socket, Writing, within};
use crate::config::IoDriver;
use crate::runtime::host;
use crate::storage::Sectors;
use crate::tools::harness::PATIENCE;

const MIB: usize = 1 << 20;

fn on_each_driver<F: Future<Output = anyhow::Result<()>>>(test: impl Fn() -> F) {
    let ring = host::require_io_uring().map(|()| IoDriver::IoUring);
    for driver in ring.into_iter().chain([IoDriver::Epoll]) {
        println!("on {driver:?}");
        EventLoop::new(None, driver).unwrap().run(within(PATIENCE, test())).unwrap();
    }
}

fn connected() -> (Socket, TcpStream) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let other = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    other.set_read_timeout(Some(PATIENCE)).unwrap();
    (Socket::adopt(listener.accept().unwrap().0).unwrap(), other)
}

fn pattern(length: usize) -> Vec<u8> {
    (0..length).map(|at| (at % 251) as u8).collect()
}

async fn joined<T>(thread: thread::JoinHandle<T>) -> T {
    while !thread.is_finished() {
        sleep(Duration::from_millis(1)).await;
    }
    thread.join().unwrap()
}

#[test]
fn a_socket_that_is_not_read_pushes_back_and_loses_nothing() {
    on_each_driver(|| async {
        let ((mut socket, mut other), sent) = (connected(), pattern(128 * MIB));
        socket.trust();
        other.set_write_timeout(Some(Duration::from_millis(300)))?;
        let expected = sent.clone();
        let writer = thread::spawn(move || {
            let mut count = 0;
            while let Ok(more @ 1..) = other.write(&sent[count..]) {
                count += more;
            }
            count
        });
        let mut received = vec![0];
        socket.read_exact(&mut received).await?;
        let count = joined(writer).await;
        assert!(count < expected.len() && socket.buffered_bytes().0 <= 3 * MIB);
        socket.read_to_end(&mut received).await?;
        assert!(received == expected[..count]);
        Ok(())
    });
}

#[test]
fn more_sockets_than_buffers_all_get_their_input() {
    host::raise_open_files();
    on_each_driver(|| async {
        let mut pairs: Vec<_> = (0..700).map(|_| connected()).collect();
        for (socket, _) in &pairs {
            socket.trust();
            assert!(poll_fn(|cx| socket.poll_receive(cx, |_| 0).is_pending().into()).await);
        }
        for (number, (_, other)) in (0u16..).zip(&mut pairs) {
            other.write_all(&number.to_le_bytes())?;
        }
        for (number, (socket, _)) in (0u16..).zip(&mut pairs) {
            let mut received = [0; 2];
            socket.read_exact(&mut received).await?;
            assert_eq!(received, number.to_le_bytes());
        }
        Ok(())
    });
}

#[test]
fn sockets_that_stream_do_not_starve_one_that_is_read_last() {
    on_each_driver(|| async {
        let streams = Rc::new(());
        for _ in 0..100 {
            let ((socket, mut other), streams) = (connected(), Rc::downgrade(&streams));
            thread::spawn(move || while other.write_all(&[0; 1 << 18]).is_ok() {});
            socket.trust();
            super::spawn(super::Stage::Feeding, async move {
                while streams.strong_count() > 0 {
                    poll_fn(|cx| socket.poll_receive(cx, <[u8]>::len)).await.unwrap();
                    futures_lite::future::yield_now().await;
                }
            });
        }
        let (mut last, mut other) = connected();
        last.trust();
        for length in [1, 50_000, 1] {
            sleep(Duration::from_millis(20)).await;
            other.write_all(&vec![7; length])?;
            last.read_exact(&mut vec![0; length]).await?;
        }
        Ok(())
    });
}

#[test]
fn shared_pieces_arrive_in_order_through_a_full_socket() {
    on_each_driver(|| async {
        let ((mut socket, mut other), piece) = (connected(), Rc::new(pattern(100_000)));
        let mut expected = Vec::new();
        let mut fill = |out: &mut crate::base::rope::Rope| {
            for byte in 0..200 {
                out.own.push(byte);
                out.append(&piece);
            }
            expected = out.to_vec();
        };
        poll_fn(|cx| socket.poll_send(cx, &mut fill)).await?;
        let reader = thread::spawn(move || {
            let mut received = Vec::new();
            other.read_to_end(&mut received).map(|_| received)
        });
        socket.close().await?;
        assert!(joined(reader).await? == expected);
        assert_eq!(Rc::strong_count(&piece), 1);
        Ok(())
    });
}

#[test]
fn a_socket_dropped_in_the_middle_of_a_send_is_closed_and_frees_its_buffer() {
    on_each_driver(|| async {
        let ((socket, mut other), piece) = (connected(), Rc::new(pattern(64 * MIB)));
        socket.trust();
        assert!(poll_fn(|cx| socket.poll_receive(cx, |_| 0).is_pending().into()).await);
        poll_fn(|cx| socket.poll_send(cx, |out| out.append(&piece))).await?;
        sleep(Duration::from_millis(20)).await;
        assert!(socket.buffered_bytes().1 > 0);
        drop(socket);
        // A newcomer must not get the completions of the one before.
        let (mut next, mut its_other) = connected();
        its_other.write_all(b"!")?;
        assert_eq!(next.read(&mut [0; 8]).await?, 1);
        while Rc::strong_count(&piece) > 1 {
            sleep(Duration::from_millis(1)).await;
        }
        assert_eq!(with_io(|io| io.operations.channels.len()), 1);
        let mut received = Vec::new();
        other.read_to_end(&mut received)?;
        assert!(!received.is_empty() && piece.starts_with(&received));
        Ok(())
    });
}

#[test]
fn sending_to_a_socket_that_is_gone_fails() {
    on_each_driver(|| async {
        let (mut socket, _) = connected();
        let failure = loop {
            if let Err(error) = socket.write_all(b"hello").await.and(socket.flush().await) {
                break error.kind();
            }
        };
        assert!(matches!(failure, ErrorKind::BrokenPipe | ErrorKind::ConnectionReset));
        Ok(())
    });
}

#[test]
fn a_write_reports_its_outcome_and_ends_even_if_it_is_dropped() {
    on_each_driver(|| async {
        let file = tempfile::NamedTempFile::new()?;
        let write = |file, offset, byte| {
            let mut bytes = Sectors::new();
            bytes.resize(512, byte);
            Writing::start(Arc::new(file), offset, bytes)
        };
        drop(write(file.reopen()?, 0, 1));
        write(file.reopen()?, 512, 2).await.1?;
        let (bytes, refused) = write(std::fs::File::open(&file)?, 0, 3).await;
        assert_eq!(
            (&*bytes, refused.unwrap_err().raw_os_error()),
            (&[3; 512][..], Some(libc::EBADF))
        );
        while with_io(|io| !io.operations.writes.is_empty()) {
            sleep(Duration::from_millis(1)).await;
        }
        assert_eq!(std::fs::read(&file)?, [[1; 512], [2; 512]].concat());
        Ok(())
    });
}

#[test]
fn no_wake_up_from_another_thread_is_lost() {
    on_each_driver(|| async {
        let worker = crate::runtime::worker::Worker::start("echo", IoDriver::Epoll)?;
        let (done, finished) = futures_channel::oneshot::channel();
        super::spawn(super::Stage::Feeding, async move {
            let mut sum = 0;
            for number in 0..5000 {
                sum += worker.run(move |_| Ok(number)).await.unwrap();
            }
            done.send(sum).unwrap();
        });
        assert_eq!(finished.await?, (0..5000).sum::<u32>());
        Ok(())
    });
}

#[test]
fn a_timer_is_not_early_and_does_not_wait_for_a_later_one() {
    on_each_driver(|| async {
        let ((mut socket, mut other), started) = (connected(), Instant::now());
        for millis in (0..5).cycle().take(20).map(Duration::from_millis) {
            // Meanwhile the driver waits for the timer that ends this test.
            let writer = thread::spawn(move || {
                thread::sleep(millis);
                other.write_all(b"!").map(|()| other)
            });
            socket.read_exact(&mut [0]).await?;
            other = writer.join().unwrap()?;
            let before = Instant::now();
            sleep(millis).await;
            assert!(before.elapsed() >= millis && started.elapsed() < PATIENCE);
        }
        Ok(())
    });
}

#[test]
fn one_turn_takes_in_a_burst_from_many_sockets() {
    on_each_driver(|| async {
        let mut pairs: Vec<_> = (0..200).map(|_| connected()).collect();
        for (socket, _) in &pairs {
            socket.trust();
            assert!(poll_fn(|cx| socket.poll_receive(cx, |_| 0).is_pending().into()).await);
        }
        futures_lite::future::yield_now().await;
        pairs.iter_mut().try_for_each(|(_, other)| other.write_all(b"!"))?;
        thread::sleep(Duration::from_millis(50));
        futures_lite::future::yield_now().await;
        for (socket, _) in &pairs {
            assert!(poll_fn(|cx| socket.poll_receive(cx, <[u8]>::len).is_ready().into()).await);
        }
        Ok(())
    });
}
