//! The entries of the hosts files, as the files come, change and go.

use std::{
    collections::{HashMap, HashSet},
    net::IpAddr,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use resolver_common::time::Moment;

/// For how long a name stays after it has left its file. A file that is rewritten in place is empty or half
/// written for a moment, and its names must not go upstream meanwhile.
const GRACE: Duration = Duration::from_secs(10);

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct HostsEntry {
    pub address: IpAddr,
    /// In wire format and lower case.
    pub name: Box<[u8]>,
}

impl HostsEntry {
    /// A name's addresses of one family stay or go together.
    fn set(&self) -> (&[u8], bool) {
        (&self.name, self.address.is_ipv4())
    }
}

#[derive(Debug, Clone, Default)]
pub struct HostsFiles(HashMap<PathBuf, Arc<FileEntries>>);

#[derive(Debug, Default)]
struct FileEntries {
    present: Vec<HostsEntry>,
    /// Each with the end of its grace.
    departed: Vec<(HostsEntry, Moment)>,
}

impl HostsFiles {
    /// Takes what a file has now.
    pub fn update(&mut self, now: Moment, path: &Path, present: Vec<HostsEntry>) {
        let file = self.0.entry(path.to_owned()).or_default();
        let sets = HashSet::<_>::from_iter(present.iter().map(HostsEntry::set));
        let earlier = file.departed.iter().map(|(entry, end)| (entry, *end));
        let departed = (earlier.chain(file.present.iter().map(|entry| (entry, now + GRACE))))
            .filter(|&(entry, end)| now < end && !sets.contains(&entry.set()))
            .map(|(entry, end)| (entry.clone(), end))
            .collect();
        *file = Arc::new(FileEntries { present, departed });
    }

    pub fn keep_only(&mut self, paths: &[PathBuf]) {
        self.0.retain(|path, _| paths.contains(path));
    }

    /// The entries of `paths` in order, and then those in their grace that no file has replaced.
    pub fn entries(&self, now: Moment, paths: &[PathBuf]) -> Vec<HostsEntry> {
        let files = || paths.iter().filter_map(|path| self.0.get(path));
        let present = || files().flat_map(|file| &file.present);
        let sets = HashSet::<_>::from_iter(present().map(HostsEntry::set));
        let departed = (files().flat_map(|file| &file.departed))
            .filter(|(entry, end)| now < *end && !sets.contains(&entry.set()));
        present()
            .chain(departed.map(|(entry, _)| entry))
            .cloned()
            .collect()
    }

    /// When the next grace ends, and so the entries change by themselves.
    pub fn next_change(&self, now: Moment) -> Moment {
        let ends = self
            .0
            .values()
            .flat_map(|file| &file.departed)
            .map(|&(_, end)| end);
        ends.filter(|&end| now < end).min().unwrap_or(Moment::NEVER)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seconds: u64) -> Moment {
        Moment::BOOT + Duration::from_secs(seconds)
    }

    fn entries(lines: &[&str]) -> Vec<HostsEntry> {
        let pairs = lines.iter().filter_map(|line| line.split_once(' '));
        Vec::from_iter(pairs.map(|(address, name)| HostsEntry {
            address: address.parse().unwrap(),
            name: name.as_bytes().into(),
        }))
    }

    #[test]
    fn a_name_stays_for_ten_seconds_from_when_it_left_however_often_the_file_changes() {
        let (mut files, paths) = (HostsFiles::default(), ["hosts".into()]);
        let [path]: &[PathBuf; 1] = &paths;
        files.update(
            at(0),
            path,
            entries(&["10.0.0.1 a", "fd00::1 a", "10.0.0.2 b"]),
        );
        files.update(at(5), path, entries(&["10.0.0.9 a"]));
        files.update(at(8), path, entries(&[]));
        assert_eq!(
            files.entries(at(14), &paths),
            entries(&["fd00::1 a", "10.0.0.2 b", "10.0.0.9 a"])
        );
        assert_eq!(files.entries(at(15), &paths), entries(&["10.0.0.9 a"]));
        assert_eq!(files.entries(at(18), &paths), []);
        assert_eq!(
            [8, 15, 18].map(|now| files.next_change(at(now))),
            [at(15), at(18), Moment::NEVER]
        );
    }

    #[test]
    fn a_name_that_moves_to_another_file_has_its_new_address_at_once() {
        let (mut files, paths) = (HostsFiles::default(), ["one", "two"].map(PathBuf::from));
        files.update(at(0), &paths[0], entries(&["10.0.0.1 a"]));
        files.update(at(1), &paths[0], entries(&[]));
        files.update(at(1), &paths[1], entries(&["10.0.0.2 a"]));
        assert_eq!(files.entries(at(1), &paths), entries(&["10.0.0.2 a"]));
    }
}
