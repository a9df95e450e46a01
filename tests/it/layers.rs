//! The source keeps the order of layers that `docs/architecture.md` states, and has no import circle.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
};

use syn::{UseTree, visit::Visit};

use crate::chart::{checkout, files_in, read};

/// The names from the crate's root down, such as `["dispatch", "lane"]`.
type ModulePath = Vec<String>;

/// Collects every path that a file names outside its unit tests.
#[derive(Default)]
struct Paths(Vec<Vec<String>>);

impl Paths {
    fn add_tree(&mut self, prefix: &[String], tree: &UseTree) {
        let with = |name: &syn::Ident| [prefix, &[name.to_string()]].concat();
        match tree {
            UseTree::Path(path) => self.add_tree(&with(&path.ident), &path.tree),
            UseTree::Group(group) => group.items.iter().for_each(|tree| self.add_tree(prefix, tree)),
            UseTree::Name(name) => self.0.push(with(&name.ident)),
            UseTree::Rename(rename) => self.0.push(with(&rename.ident)),
            UseTree::Glob(_) => self.0.push(prefix.to_vec()),
        }
    }
}

impl Visit<'_> for Paths {
    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        self.add_tree(&[], &item.tree);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        self.0.push(path.segments.iter().map(|segment| segment.ident.to_string()).collect());
        syn::visit::visit_path(self, path);
    }

    fn visit_item_mod(&mut self, module: &syn::ItemMod) {
        if module.ident != "tests" {
            syn::visit::visit_item_mod(self, module);
        }
    }
}

/// Adds the text of each Rust file under a directory, by its module.
fn read_modules(directory: &Path, parent: &[String], sources: &mut BTreeMap<ModulePath, String>) {
    for entry in fs::read_dir(directory).unwrap() {
        let path = entry.unwrap().path();
        let name = path.file_stem().unwrap().to_str().unwrap().to_owned();
        let module = if name == "mod" { parent.to_vec() } else { [parent, &[name]].concat() };
        if path.is_dir() {
            read_modules(&path, &module, sources);
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            sources.insert(module, fs::read_to_string(path).unwrap());
        }
    }
}

/// For each module, the modules beside it that it or one of its children imports from.
fn imports_between_siblings(sources: &BTreeMap<ModulePath, String>) -> BTreeMap<ModulePath, BTreeSet<ModulePath>> {
    let mut imports: BTreeMap<ModulePath, BTreeSet<ModulePath>> = BTreeMap::new();
    for (module, source) in sources {
        let mut paths = Paths::default();
        paths.visit_file(&syn::parse_file(source).unwrap());
        for path in paths.0 {
            let levels_up = path.iter().take_while(|name| *name == "super").count();
            let target = match path[0].as_str() {
                "crate" => path[1..].to_vec(),
                "super" => [&module[..module.len() - levels_up], &path[levels_up..]].concat(),
                _ => continue,
            };
            let shared = module.iter().zip(&target).take_while(|(ours, theirs)| ours == theirs).count();
            if let (Some(from), Some(to)) = (module.get(..=shared), target.get(..=shared))
                && sources.contains_key(to)
            {
                imports.entry(from.to_vec()).or_default().insert(to.to_vec());
            }
        }
    }
    imports
}

/// The modules that are part of a circle, or import from one.
fn in_circles(mut imports: BTreeMap<ModulePath, BTreeSet<ModulePath>>) -> Vec<String> {
    loop {
        let left: BTreeSet<ModulePath> = imports.keys().cloned().collect();
        imports.retain(|_, targets| !targets.is_disjoint(&left));
        if imports.len() == left.len() {
            return left.iter().map(|module| module.join("::")).collect();
        }
    }
}

fn sources() -> BTreeMap<ModulePath, String> {
    let mut sources = BTreeMap::new();
    read_modules(&checkout("src"), &[], &mut sources);
    sources.retain(|module, _| !["bin", "lib", "main"].contains(&module[0].as_str()));
    sources
}

#[test]
fn no_modules_import_each_other() {
    assert_eq!(in_circles(imports_between_siblings(&sources())), [""; 0]);
}

#[test]
fn a_circle_through_a_child_is_found() {
    let files =
        [("a", ""), ("a/child", "use crate::{b::{self}};"), ("b", "fn f() { super::a::g() }"), ("c", "use std::fs;")];
    let sources = files.map(|(path, text)| (path.split('/').map(str::to_owned).collect(), text.to_owned()));
    assert_eq!(in_circles(imports_between_siblings(&sources.into())), ["a", "b"]);
}

#[test]
fn each_directory_imports_only_from_those_that_the_docs_list_before_it() {
    let page = read("docs/architecture.md");
    let layers: Vec<&str> = page.lines().filter_map(|line| line.strip_prefix("| `src/")?.split('`').next()).collect();
    let place = |module: &ModulePath| {
        let place = layers.iter().position(|layer| *layer == module[0]);
        place.unwrap_or_else(|| panic!("docs/architecture.md has no row for src/{}", module[0]))
    };
    let sources = sources();
    sources.keys().for_each(|module| _ = place(module));
    for (from, targets) in imports_between_siblings(&sources).iter().filter(|(from, _)| from.len() == 1) {
        for to in targets {
            assert!(place(to) < place(from), "src/{} imports from src/{}, which is listed after it", from[0], to[0]);
        }
    }
}

#[test]
fn the_docs_list_every_table() {
    let page = read("docs/architecture.md");
    let listed = page.split("## The tables").nth(1).unwrap().split("\n## ").next().unwrap();
    for file in files_in("src/store/migrations") {
        let sql = read(&file);
        for line in sql.lines().filter(|line| line.starts_with("CREATE ")) {
            if let Some(table) = line.split_once(" TABLE outbox.").and_then(|(_, rest)| rest.split(' ').next()) {
                assert!(listed.contains(&format!("`{table}`")), "docs/architecture.md does not list {table}");
            }
        }
    }
}
