//! A temporary file that shows nothing: it is encrypted under a key that only this process has.

use std::fmt;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Mutex;

use bayou_certs::files::{Draft, Readers};
use bayou_core::{Cipher, Seal};

use super::vault::system_random;
use crate::machinery::lock::lock;

/// Bytes that wait, in memory while they are few. Writes always go to the end.
///
/// As with a file, all who read it share one position.
pub struct Scratch(Mutex<Chunks>);

struct Chunks {
    folder: PathBuf,
    chunk_bytes: usize,
    /// Made for the first full chunk. It has no name, so it goes with the process.
    file: Option<File>,
    cipher: Cipher,
    /// One for each chunk in the file.
    seals: Vec<Seal>,
    /// What follows those.
    tail: Vec<u8>,
    last_read: Option<(usize, Vec<u8>)>,
    position: u64,
}

impl Scratch {
    /// Keeps up to `memory_bytes`, which must not be 0, before it makes a file in `folder`.
    pub fn new(folder: PathBuf, memory_bytes: usize) -> Self {
        Self(Mutex::new(Chunks {
            folder,
            chunk_bytes: memory_bytes,
            file: None,
            cipher: Cipher::fresh(system_random()),
            seals: Vec::new(),
            tail: Vec::new(),
            last_read: None,
            position: 0,
        }))
    }

    /// In the system's temporary directory.
    pub fn temporary() -> Self {
        Self::new(std::env::temp_dir(), 256 << 10)
    }

    /// How much has been written.
    pub fn size(&self) -> u64 {
        lock(&self.0).size()
    }
}

impl Chunks {
    fn size(&self) -> u64 {
        self.offset_of(self.seals.len()) + self.tail.len() as u64
    }

    fn offset_of(&self, chunk: usize) -> u64 {
        chunk as u64 * self.chunk_bytes as u64
    }

    fn spill(&mut self) -> io::Result<()> {
        let (index, mut chunk) = (self.seals.len(), self.tail.clone());
        let (offset, seal) = (self.offset_of(index), self.cipher.encrypt(&[], &mut chunk));
        let file = match &mut self.file {
            Some(file) => file,
            none => none.insert(
                Draft::of(&self.folder.join("scratch"), Readers::Maker)?.file().try_clone()?,
            ),
        };
        file.write_all_at(&chunk, offset)?;
        self.seals.push(seal);
        self.tail.clear();
        Ok(())
    }

    fn chunk(&mut self, index: usize) -> io::Result<&[u8]> {
        let (Some(seal), Some(file)) = (self.seals.get(index), &self.file) else {
            return Ok(if index == self.seals.len() { &self.tail } else { &[] });
        };
        if self.last_read.as_ref().is_none_or(|(last, _)| *last != index) {
            let mut chunk = vec![0; self.chunk_bytes];
            file.read_exact_at(&mut chunk, self.offset_of(index))?;
            if !self.cipher.decrypt(&[], &mut chunk, seal) {
                return Err(io::Error::other("a temporary file was damaged"));
            }
            self.last_read = Some((index, chunk));
        }
        Ok(self.last_read.as_ref().map_or(&[], |(_, chunk)| chunk))
    }
}

impl Read for &Scratch {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let mut chunks = lock(&self.0);
        let (position, size) = (chunks.position, chunks.chunk_bytes as u64);
        let chunk = chunks.chunk((position / size) as usize)?;
        let count = chunk.get((position % size) as usize..).unwrap_or_default().read(out)?;
        chunks.position += count as u64;
        Ok(count)
    }
}

impl Seek for &Scratch {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let mut chunks = lock(&self.0);
        let position = match to {
            SeekFrom::Start(offset) => Some(offset),
            SeekFrom::End(by) => chunks.size().checked_add_signed(by),
            SeekFrom::Current(by) => chunks.position.checked_add_signed(by),
        };
        chunks.position = position.ok_or(io::ErrorKind::InvalidInput)?;
        Ok(chunks.position)
    }
}

impl Read for Scratch {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        (&*self).read(out)
    }
}

impl Seek for Scratch {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        (&*self).seek(to)
    }
}

impl Write for Scratch {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut chunks = lock(&self.0);
        if chunks.tail.len() == chunks.chunk_bytes {
            chunks.spill()?;
        }
        let count = bytes.len().min(chunks.chunk_bytes - chunks.tail.len());
        chunks.tail.extend_from_slice(&bytes[..count]);
        chunks.position = chunks.size();
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl fmt::Debug for Scratch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Scratch({} bytes)", self.size())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_gives_back_what_was_written_and_its_file_shows_none_of_it() {
        let folder = tempfile::tempdir().unwrap();
        for size in [0, 1, 99, 100, 101, 200, 1234] {
            let text = Vec::from_iter(b"a secret row ".iter().copied().cycle().take(size));
            let (mut scratch, mut back) = (Scratch::new(folder.path().into(), 100), Vec::new());
            text.chunks(37).for_each(|part| scratch.write_all(part).unwrap());
            scratch.seek(SeekFrom::Start(size as u64 / 3)).unwrap();
            scratch.read_to_end(&mut back).unwrap();
            assert_eq!(back, text[size / 3..]);

            let mut stored = Vec::new();
            lock(&scratch.0).file.iter().for_each(|mut file| _ = file.read_to_end(&mut stored));
            assert_eq!(stored.len(), size.saturating_sub(1) / 100 * 100);
            assert!(!stored.windows(6).any(|bytes| bytes == b"secret"));
            assert_eq!(folder.path().read_dir().unwrap().count(), 0);
        }
    }
}
