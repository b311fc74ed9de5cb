//! How much memory the process's control group allows it, as in a container or a systemd unit.

use std::path::Path;

const MOUNT: &str = "/sys/fs/cgroup";

/// The lowest limit of this process's group and of those above it. `None` if there is none, or it cannot be read.
pub fn memory_limit_bytes() -> Option<u64> {
    lowest_limit(Path::new(MOUNT), &std::fs::read_to_string("/proc/self/cgroup").ok()?)
}

/// `groups` has a line for each hierarchy: a number, its controllers and a path. That of version 2 names no
/// controllers. A container may see only its own group, at the top of the mount, whatever the path says.
fn lowest_limit(mount: &Path, groups: &str) -> Option<u64> {
    let of_hierarchy = |line: &str| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        let names: &[&str] = match controllers {
            "" => &["memory.max", "memory.high"],
            "memory" => &["memory.limit_in_bytes"],
            _ => return None,
        };
        let top = mount.join(controllers);
        let folders = Path::new(group.trim_start_matches('/')).ancestors().map(|group| top.join(group));
        let files = folders.flat_map(|folder| names.iter().map(move |name| folder.join(name)));
        files.filter_map(|file| std::fs::read_to_string(file).ok()?.trim().parse::<u64>().ok()).min()
    };
    groups.lines().filter_map(of_hierarchy).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limit_with(files: &[(&str, &str)], groups: &str) -> Option<u64> {
        let mount = tempfile::tempdir().unwrap();
        for (name, text) in files {
            let path = mount.path().join(name);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, text).unwrap();
        }
        lowest_limit(mount.path(), groups)
    }

    #[test]
    fn the_lowest_limit_on_the_way_up_counts() {
        let unit = [("a/b/memory.max", "max\n"), ("a/b/memory.high", "900\n"), ("a/memory.max", "700\n")];
        assert_eq!(limit_with(&unit, "0::/a/b\n"), Some(700));
        assert_eq!(limit_with(&unit[..2], "0::/a/b\n"), Some(900));
        assert_eq!(limit_with(&unit[..1], "0::/a/b\n"), None);
        assert_eq!(limit_with(&unit, "0::/other\n"), None);
    }

    #[test]
    fn a_container_finds_its_limit_at_the_top_of_either_version() {
        assert_eq!(limit_with(&[("memory.max", "500\n")], "0::/\n"), Some(500));
        let groups = "5:cpu,cpuacct:/docker/f00\n4:memory:/docker/f00\n0::/\n";
        assert_eq!(limit_with(&[("memory/memory.limit_in_bytes", "600\n")], groups), Some(600));
    }
}
