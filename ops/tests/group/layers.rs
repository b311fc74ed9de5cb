//! Each crate's `lib.rs` lists its modules from the top down. These tests hold the imports to that order.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::read_to_string;
use std::path::Path;

/// The row of each module that the table in `lib.rs` names.
fn rows(lib: &str) -> BTreeMap<String, usize> {
    let cells = lib.lines().filter_map(|line| line.strip_prefix("//! | `")?.split(" | ").next());
    let names = |cell: &str| cell.split(", ").map(|name| name.replace(['`', '/'], "")).collect::<Vec<_>>();
    cells.enumerate().flat_map(|(row, cell)| names(cell).into_iter().map(move |name| (name, row))).collect()
}

/// What follows `crate::` in the code at `path`, but not in its comments or its tests.
fn imports(path: &Path) -> BTreeSet<String> {
    if path.file_stem().unwrap() == "tests" {
        return BTreeSet::new();
    } else if path.is_dir() {
        return path.read_dir().unwrap().flat_map(|entry| imports(&entry.unwrap().path())).collect();
    }
    let text = if path.extension().unwrap() == "rs" { read_to_string(path).unwrap() } else { String::new() };
    let code = text.split("mod tests {").next().unwrap().lines();
    let paths = code.flat_map(|line| line.split("//").next().unwrap().split("crate::").skip(1));
    paths.map(|path| path.chars().take_while(|c| c.is_alphanumeric() || *c == '_').collect()).collect()
}

#[test]
fn no_module_imports_from_one_above_it_or_from_one_that_imports_it() {
    for name in ["engine", "replication", "node"] {
        let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(name).join("src");
        let rows = rows(&read_to_string(source.join("lib.rs")).unwrap());
        let imports_of = |module: &str| {
            let folder = source.join(module);
            imports(&if folder.is_dir() { folder } else { folder.with_extension("rs") })
        };
        let mut checked = 0;
        for (module, row) in &rows {
            for other in imports_of(module).iter().filter(|other| *other != module) {
                let Some(other_row) = rows.get(other) else { continue };
                let is_below = other_row > row || (other_row == row && !imports_of(other).contains(module));
                assert!(is_below, "in {name}, `{module}` imports from `{other}`");
                checked += 1;
            }
        }
        assert!(checked > rows.len(), "the table of {name} was not understood");
    }
}
