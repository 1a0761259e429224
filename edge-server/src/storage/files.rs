//! Real storage: a folder, and a fjall database inside it.

use super::{Catalog, Disk, Edit, File};
use anyhow::{Context, Result};
use fjall::{Database, Keyspace, KeyspaceCreateOptions, PersistMode};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::sync::Arc;
use std::{fs, io};
use wedge_server_kit::folder::Folder;

pub const CATALOG_FOLDER: &str = "catalog";

impl Disk for Folder {
    fn open(&self, name: &str) -> io::Result<Arc<dyn File>> {
        let mut options = fs::OpenOptions::new();
        options.read(true).write(true).create(true).truncate(false).mode(0o600);
        Ok(Arc::new(options.open(self.path(name))?))
    }

    fn list(&self) -> io::Result<Vec<String>> {
        let entries = fs::read_dir(self.path(""))?;
        entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.path(name))
    }

    fn sync(&self) -> io::Result<()> {
        fs::File::open(self.path(""))?.sync_all()
    }

    fn read(&self, name: &str) -> Result<Option<Vec<u8>>> {
        Folder::read(self, name)
    }

    fn replace(&self, name: &str, contents: &[u8], durable: bool) -> Result<()> {
        if durable { self.write(name, contents) } else { self.write_unsynced(name, contents) }
    }

    fn free_bytes(&self) -> Result<u64> {
        Folder::free_bytes(self)
    }
}

impl File for fs::File {
    fn read_at(&self, offset: u64, bytes: usize) -> io::Result<Vec<u8>> {
        let mut buffer = vec![0; bytes];
        self.read_exact_at(&mut buffer, offset).map(|()| buffer)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.set_len(size)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }
}

pub struct FjallCatalog {
    database: Database,
    entries: Keyspace,
}

impl FjallCatalog {
    pub fn open(folder: &Folder) -> Result<Self> {
        let path = folder.path(CATALOG_FOLDER);
        let open = || {
            let builder = Database::builder(&path).cache_size(16 << 20).worker_threads(1);
            let database = builder.max_journaling_size(64 << 20).open()?;
            let options = || KeyspaceCreateOptions::default().max_memtable_size(8 << 20);
            fjall::Result::Ok(Self { entries: database.keyspace("entries", options)?, database })
        };
        open().with_context(|| {
            format!("cannot open {}: remove it to have it rebuilt", path.display())
        })
    }
}

impl Catalog for FjallCatalog {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.entries.get(key)?.map(|value| value.to_vec()))
    }

    fn last(&self, prefix: &[u8], accept: &dyn Fn(&[u8]) -> bool) -> Result<Option<Vec<u8>>> {
        for entry in self.entries.prefix(prefix).rev() {
            let key = entry.key()?;
            if accept(&key) {
                return Ok(Some(key.to_vec()));
            }
        }
        Ok(None)
    }

    fn commit(&self, edits: Vec<Edit>, durable: bool) -> Result<()> {
        let mode = if durable { PersistMode::SyncAll } else { PersistMode::Buffer };
        let mut batch = self.database.batch().durability(Some(mode));
        for (key, value) in edits {
            match value {
                Some(value) => batch.insert(&self.entries, key, value),
                None => batch.remove(&self.entries, key),
            }
        }
        Ok(batch.commit()?)
    }
}
