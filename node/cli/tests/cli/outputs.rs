//! Where output goes: never over a key, through links and pipes, and tamely to a terminal.

use std::fs;
use std::os::unix::fs::{FileTypeExt, PermissionsExt, symlink};

use serde_json::json;

use crate::process::{Process, skip};
use crate::site::{Node, primary};

/// Each command that writes a file, up to that file's name.
fn writers(node: &Node) -> [String; 4] {
    let grant = format!("grant {} --out", node.site.node("other").id());
    ["export t --out", &grant, "backup", "bundle create"]
        .map(|command| format!("bayou --dir office {command}"))
}

fn with_and_without_serve(story: impl Fn(&Node)) {
    for is_served in [false, true] {
        let office = primary();
        office.admit("laptop", &[]);
        office.put("k");
        let _server = is_served.then(|| office.serve());
        story(&office);
    }
}

/// Expects that a file is all that its command wrote, by having it read.
#[track_caller]
fn assert_whole(office: &Node, writer: &str, file: &str) {
    let reader = match writer.split(' ').nth(3).unwrap() {
        "export" => format!("test \"$(cat {file})\" = '{{\"_key\":\"k\"}}'"),
        "grant" => format!("bayou --dir other join {file} && tail -1 {file} | grep END"),
        "backup" => format!(
            "mkdir new && cp office/device.key new && bayou --dir new restore {file} && rm -r new"
        ),
        _ => format!("bayou --dir laptop bundle apply {file}"),
    };
    office.site.sh(&reader).exits(0);
}

#[test]
fn no_output_replaces_a_private_key() {
    with_and_without_serve(|office| {
        let (site, pem) = (&office.site, fs::read_to_string(office.file("root-key")).unwrap());
        site.save("root.key", &pem);
        site.save("noted.key", format!("\u{feff}Keep this safe\r\n{}", pem.replace('\n', "\r\n")));
        site.save("wide.key", pem.encode_utf16().flat_map(u16::to_be_bytes).collect::<Vec<_>>());
        site.sh("ln -s root.key soft && ln root.key hard").exits(0);
        for key in ["root.key", "noted.key", "wide.key", "soft", "hard", "laptop/device.key"] {
            let before = site.read(key);
            for writer in writers(office) {
                site.sh(&format!("{writer} {key}")).fails(2, &[key, "private key"]);
            }
            office.run(&["put", "t", "k", "{}", "--session", key]).fails(2, &[key]);
            assert_eq!(site.read(key), before);
        }
    });
}

#[test]
fn no_output_replaces_another_nodes_store() {
    let office = primary();
    let laptop = office.admit("laptop", &[]);
    laptop.put("kept");
    for file in ["bayou", "journal"].map(|kind| laptop.file(kind)) {
        for writer in writers(&office) {
            office.site.sh(&format!("{writer} {}", file.display())).fails(2, &["a node's store"]);
        }
    }
    assert_eq!(laptop.keys(), ["kept"]);
}

#[test]
fn no_further_part_of_a_bundle_replaces_a_key() {
    let office = primary();
    office.admit("laptop", &[]);
    office.fill("k", 40, 2000);
    let key = fs::read(office.file("root-key")).unwrap();
    office.site.save("parts.2", &key);
    office.run(&["bundle", "create", "parts", "--max-size", "20KB"]).fails(2, &["parts.2", "key"]);
    assert_eq!(office.site.read("parts.2"), key);
    assert_eq!(office.site.sh("echo parts*").text(), "parts.2");
}

#[test]
fn a_bundle_can_have_more_parts_than_files_can_be_open() {
    let office = primary();
    office.admit("laptop", &[]);
    office.fill("k", 400, 2000);
    let create = "ulimit -n 32; bayou --dir office --json bundle create parts --max-size 10KB";
    assert!(office.site.sh(create).values().len() > 32);
}

#[test]
fn an_earlier_output_is_replaced_though_a_row_quotes_a_key_and_stays_private() {
    let office = primary();
    office.admit("laptop", &[]);
    let pem = fs::read_to_string(office.file("root-key")).unwrap();
    office.one(&["put", "t", "k", &json!({"pem": pem}).to_string()]);
    for writer in writers(&office) {
        office.site.sh(&format!("{writer} out && chmod 600 out && {writer} out")).exits(0);
        assert_eq!(office.site.path("out").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }
}

#[test]
fn a_link_stays_and_the_output_goes_where_it_leads() {
    with_and_without_serve(|office| {
        let site = &office.site;
        site.sh("mkdir away && ln -s target away/near && ln -s away/near link").exits(0);
        symlink(office.file("bayou"), site.path("store")).unwrap();
        symlink("loop", site.path("loop")).unwrap();
        // The first finds that the link leads nowhere yet.
        for writer in writers(office) {
            site.sh(&format!("{writer} link")).exits(0);
            assert!(site.path("link").is_symlink() && site.path("away/near").is_symlink());
            assert_whole(office, &writer, "away/target");
            site.sh(&format!("{writer} store")).fails(2, &["own files"]);
            site.sh(&format!("{writer} loop")).fails(2, &["loop", "circle"]);
        }
    });
}

#[test]
fn a_pipe_a_device_and_a_descriptor_are_written_through() {
    with_and_without_serve(|office| {
        let site = &office.site;
        site.sh("mkfifo pipe").exits(0);
        for writer in writers(office) {
            for script in [
                format!("cat pipe > got & {writer} pipe && wait"),
                format!("{writer} /dev/stdout | cat > got"),
                format!("{writer} /dev/stdout > got"),
                format!("{writer} /dev/fd/3 3> got"),
            ] {
                site.sh(&format!("rm -f got; {script}")).exits(0);
                assert_whole(office, &writer, "got");
            }
        }
        let appended =
            "echo 1 > log; bayou --dir office export t --out /dev/stdout >> log; cat log";
        assert_eq!(site.sh(appended).text(), "1\n{\"_key\":\"k\"}");
        office.run(&["bundle", "create", "pipe", "--max-size", "1MB"]).fails(2, &["--max-size"]);
        office.run(&["get", "t", "k", "--session", "pipe"]).fails(2, &["pipe", "plain file"]);
        assert!(site.path("pipe").metadata().unwrap().file_type().is_fifo());
        let piped = "bayou --dir office bundle create b && cat b | bayou --dir office bundle apply /dev/stdin";
        site.sh(piped).exits(0);
    });
}

#[test]
fn a_session_is_not_kept_in_the_nodes_own_files() {
    let office = primary();
    for own in [office.file("journal"), office.dir().join("lock")] {
        let put = ["put", "t", "k", "{}", "--session", own.to_str().unwrap()];
        office.run(&put).fails(2, &["own files"]);
    }
}

#[test]
fn a_members_text_does_not_drive_the_terminal() {
    let office = primary();
    if office.site.sh("script -qec true /dev/null").code != Some(0) {
        return skip("there is no `script` of util-linux to make a terminal with");
    }
    let text = "\u{1b}]0;title\u{7}\u{9b}2J\u{7f}\u{8}";
    office.admit("laptop", &[]);
    office.one(&["put", "t", text, &json!({text: text}).to_string()]);
    let on_terminal = |command: &str| {
        let mut script = office.site.shell(r#"script -qec "bayou --dir office $ARGS" /dev/null"#);
        Process::start(script.env("ARGS", command).env("NO_COLOR", "1"), b"").wait()
    };
    for command in [
        "export t --format csv",
        "export t --format tsv --out /dev/stdout",
        "export t --format csv --out /dev/tty",
        "export t --format json",
        "export t",
        "query 'SELECT * FROM t'",
        "query 'SELECT * FROM t' --json",
        "log",
        "log --json",
    ] {
        let shown = on_terminal(command).text();
        let is_tame = shown.chars().all(|c| !c.is_control() || "\t\n".contains(c));
        assert!(is_tame && shown.contains("title"), "{command}: {shown:?}");
    }
    for command in ["backup -", "backup /dev/tty", "bundle create -"] {
        assert!(on_terminal(command).exits(2).stdout.concat().contains("not for a terminal"));
    }
    assert!(office.says(&["export", "t", "--format", "csv"]).contains(text));
}
