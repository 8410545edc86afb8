//! Writes that replies wait for. Their files are opened with `O_DSYNC`, so a write and its sync
//! are one operation.

use std::fs::File;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use super::operations::{FileWrite, WriteId, remember, with_io};
use crate::storage::Sectors;

/// Gives the bytes back when they are on disk. Dropping it does not stop the write.
pub struct Writing {
    id: Option<WriteId>,
    _local: std::marker::PhantomData<*const ()>,
}

impl Writing {
    pub fn start(file: Arc<File>, offset: u64, bytes: Sectors) -> Self {
        let (outcome, waker) = (None, None);
        let write =
            FileWrite { file, offset, bytes, written: 0, outcome, waker, is_abandoned: false };
        with_io(|io| {
            let id = WriteId(io.operations.writes.insert(write));
            io.operations.to_write.push(id);
            Self { id: Some(id), _local: std::marker::PhantomData }
        })
    }
}

impl Future for Writing {
    type Output = (Sectors, io::Result<()>);

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let Some(id) = self.id else { return Poll::Pending };
        with_io(|io| {
            let write = &mut io.operations.writes[id.0];
            let Some(outcome) = write.outcome.take() else {
                remember(&mut write.waker, cx.waker());
                return Poll::Pending;
            };
            self.id = None;
            Poll::Ready((io.operations.writes.remove(id.0).bytes, outcome))
        })
    }
}

impl Drop for Writing {
    fn drop(&mut self) {
        let Some(id) = self.id else { return };
        with_io(|io| match &mut io.operations.writes[id.0] {
            FileWrite { outcome: None, is_abandoned, .. } => *is_abandoned = true,
            _ => drop(io.operations.writes.remove(id.0)),
        });
    }
}
