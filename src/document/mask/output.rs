//! The masker's output buffer.
//!
//! Input counts as written unless it is skipped, and is copied in runs. What turns out to be hidden
//! is removed again, which is safe because nothing is sent before `release`.
//!
//! `at` is always an offset in the current chunk, and a *position* an offset in the whole output.

#[derive(Default)]
pub(super) struct OutputBuffer {
    buffer: Vec<u8>,
    /// The position of the buffer's first byte.
    released: usize,
    /// Where the input that is written but not yet copied starts.
    run: usize,
    muted: bool,
}

impl OutputBuffer {
    /// Makes room for a chunk, so that the buffer does not grow run by run.
    pub(super) fn expect(&mut self, chunk: &[u8]) {
        self.buffer.reserve(chunk.len());
    }

    /// Not meaningful while muted.
    #[inline]
    pub(super) fn position(&self, at: usize) -> usize {
        self.copied() + (at - self.run)
    }

    /// Leaves `from..to` out.
    #[inline]
    pub(super) fn skip(&mut self, chunk: &[u8], from: usize, to: usize) {
        if !self.muted {
            self.buffer
                .extend_from_slice(chunk.get(self.run..from).unwrap_or_default());
        }
        self.run = to;
    }

    /// What was written from a position on.
    #[inline]
    pub(super) fn since<'a>(
        &'a mut self,
        chunk: &'a [u8],
        position: usize,
        at: usize,
    ) -> Option<&'a [u8]> {
        if let Some(offset) = position.checked_sub(self.copied()) {
            return chunk.get(self.run + offset..at);
        }
        self.skip(chunk, at, at);
        self.buffer.get(position.checked_sub(self.released)?..)
    }

    /// Takes back what was written from a position on.
    #[inline]
    pub(super) fn rewind(&mut self, chunk: &[u8], position: usize, at: usize) {
        match position.checked_sub(self.copied()) {
            Some(offset) => self.skip(chunk, self.run + offset, at),
            None => {
                self.buffer.truncate(position.saturating_sub(self.released));
                self.run = at;
            }
        }
    }

    /// Where to add bytes of its own, straight after a `skip` or a `rewind`.
    pub(super) fn end(&mut self) -> &mut Vec<u8> {
        &mut self.buffer
    }

    /// Writes nothing until `unmute`. Comes straight after a `rewind`.
    #[inline]
    pub(super) fn mute(&mut self) {
        self.muted = true;
    }

    #[inline]
    pub(super) fn unmute(&mut self, at: usize) {
        (self.muted, self.run) = (false, at);
    }

    /// Ends a chunk, and hands out what lies before `undecided`.
    pub(super) fn release(&mut self, chunk: &[u8], undecided: Option<usize>, out: &mut Vec<u8>) {
        self.skip(chunk, chunk.len(), 0);
        let end = undecided.unwrap_or(usize::MAX).min(self.copied());
        let settled = end.saturating_sub(self.released);
        // Handing the buffer over spares a copy, but a slow client would then hold all of it.
        if out.is_empty() && settled > self.buffer.capacity() / 2 {
            let kept = self.buffer.split_off(settled);
            *out = std::mem::replace(&mut self.buffer, kept);
        } else {
            out.extend_from_slice(self.buffer.get(..settled).unwrap_or_default());
            self.buffer.drain(..settled);
            self.buffer.shrink_to(4 * (self.buffer.len() + chunk.len()));
        }
        self.released += settled;
    }

    pub(super) fn kept(&self) -> usize {
        self.buffer.len()
    }

    #[inline]
    fn copied(&self) -> usize {
        self.released + self.buffer.len()
    }
}
