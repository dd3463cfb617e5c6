//! Drives `bayou-cert` as an offline authority would, with OpenSSL as a second opinion.

use std::fs;
use std::process::{Command, Stdio};

use bayou_certs::{DeviceKey, Root, Terms};
use tempfile::TempDir;

/// A folder with `root.pem`, and the keys and chains of root → office → van → phone.
struct Authority(TempDir);

impl Authority {
    fn new() -> Self {
        let this = Self(tempfile::tempdir().unwrap());
        let [_, office, van, phone] = ["root", "office", "van", "phone"]
            .map(|name| this.cert(0, &format!("keygen --out {name}.key")));
        this.cert(0, "root survey --key root.key --out root.pem");
        for line in [
            format!(
                "grant {office} --root root.pem --key root.key --delegate --name office -o office.pem"
            ),
            format!(
                "delegate {van} --chain office.pem --key office.key --delegate --rights read,write --expires 30d --name van -o van.pem"
            ),
            format!("delegate {phone} --chain van.pem --key van.key -o phone.pem"),
        ] {
            this.cert(0, &line);
        }
        this
    }

    #[track_caller]
    fn cert(&self, exit_code: i32, line: &str) -> String {
        self.run(env!("CARGO_BIN_EXE_bayou-cert"), exit_code, line)
    }

    #[track_caller]
    fn openssl(&self, exit_code: i32, line: &str) -> String {
        self.run("openssl", exit_code, line)
    }

    /// Gives standard output on success, and standard error otherwise.
    #[track_caller]
    fn run(&self, program: &str, exit_code: i32, line: &str) -> String {
        let output = Command::new(program)
            .args(line.split_whitespace())
            .current_dir(self.0.path())
            .output()
            .unwrap_or_else(|error| panic!("these tests need {program}: {error}"));
        let errors = String::from_utf8(output.stderr).unwrap();
        assert_eq!(output.status.code(), Some(exit_code), "{line}: {errors}");
        if exit_code == 0 { String::from_utf8(output.stdout).unwrap() } else { errors }
    }

    fn device(&self, name: &str) -> String {
        self.cert(0, &format!("show {name}.key")).split_whitespace().last().unwrap().to_owned()
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.0.path().join(name)).unwrap()
    }
}

#[track_caller]
fn assert_says(output: &str, words: &[&str]) {
    for word in words {
        assert!(output.contains(word), "{word:?} is not in:\n{output}");
    }
}

#[test]
fn openssl_accepts_grants_and_delegations() {
    let ca = Authority::new();
    let phone = ca.device("phone");
    ca.cert(0, &format!("grant {phone} --root van.pem --key root.key --name survey -o same.pem"));
    for file in ["root.pem", "office.pem", "van.pem", "phone.pem", "same.pem"] {
        let verify =
            format!("verify -x509_strict -check_ss_sig -CAfile root.pem -untrusted {file}");
        assert_says(&ca.openssl(0, &format!("{verify} {file}")), &["OK"]);
    }
    let late = "verify -attime 9000000000 -CAfile root.pem -untrusted van.pem van.pem";
    assert_says(&ca.openssl(2, late), &["expired"]);
}

#[test]
fn a_level_is_shown_passed_on_and_accepted_by_openssl() {
    let ca = Authority::new();
    let root = Root::from_pem(ca.read("root.pem").as_bytes()).unwrap();
    let key = DeviceKey::from_pem(ca.read("root.key").as_bytes()).unwrap();
    let terms = Terms { level: 2, delegate: true, ..Terms::default() };
    let chain = root.grant(&key, ca.device("office").parse().unwrap(), &terms).unwrap();
    fs::write(ca.0.path().join("new.pem"), chain.to_pem()).unwrap();
    ca.cert(
        0,
        &format!("delegate {} --chain new.pem --key office.key -o below.pem", ca.device("van")),
    );

    for (file, mentions) in [("office.pem", 0), ("new.pem", 1), ("below.pem", 2)] {
        let shown = ca.cert(0, &format!("show {file}"));
        assert_eq!(shown.matches("at level").count(), mentions, "{shown}");
        let verify = format!("verify -x509_strict -CAfile root.pem -untrusted {file} {file}");
        assert_says(&ca.openssl(0, &verify), &["OK"]);
    }
    assert_says(&ca.cert(0, "show new.pem"), &["at level 2"]);
    let oid = "1.2.840.113556.1.8000.2554.39851.21500.22764.19541.44563.13920484.7616233";
    assert_says(&ca.openssl(0, "x509 -in new.pem -noout -text"), &[oid]);
}

#[test]
fn openssl_rejects_what_we_revoke() {
    let ca = Authority::new();
    let phone = ca.device("phone");
    for (issuer, target, issue) in [
        ("root", "office", "grant --root root.pem"),
        ("office", "van", "delegate --chain office.pem"),
    ] {
        ca.cert(0, &format!("{issue} {phone} --key {issuer}.key -o {target}-sibling.pem"));
        ca.cert(0, &format!("revoke {target}.pem --key {issuer}.key --out {target}.crl"));
        let verify = format!("verify -crl_check -CRLfile {target}.crl -CAfile root.pem");
        let verify = format!("{verify} -untrusted {target}.pem");
        assert_says(&ca.openssl(2, &format!("{verify} {target}.pem")), &["certificate revoked"]);
        assert_says(&ca.openssl(0, &format!("{verify} {target}-sibling.pem")), &["OK"]);
    }
    let below = "verify -crl_check_all -CRLfile office.crl -CRLfile phone.crl -CAfile root.pem";
    ca.cert(0, "revoke van-sibling.pem --key office.key --out phone.crl");
    let refusal = ca.openssl(2, &format!("{below} -untrusted van.pem van.pem"));
    assert_says(&refusal, &["1 depth lookup: certificate revoked"]);
}

#[test]
fn keys_pass_to_and_from_openssl() {
    let ca = Authority::new();
    assert_eq!(ca.openssl(0, "pkey -in root.key"), ca.read("root.key"));
    ca.openssl(0, "genpkey -algorithm ed25519 -out theirs.key");
    ca.cert(0, "root theirs --key theirs.key --out theirs.pem");
    assert_eq!(
        ca.openssl(0, "x509 -in theirs.pem -noout -pubkey"),
        ca.openssl(0, "pkey -in theirs.key -pubout")
    );
    ca.openssl(0, "genpkey -algorithm x25519 -out other.key");
    assert_says(&ca.cert(2, "show other.key"), &["other.key", "not an Ed25519 key"]);
    ca.openssl(0, "req -x509 -key theirs.key -subj /CN=survey -out web.pem");
    assert_says(&ca.cert(2, "show web.pem"), &["names no Bayou collection"]);
}

#[test]
fn show_and_verify_explain_in_plain_words() {
    let ca = Authority::new();
    let words = [
        &format!("Certificate 1 of 3: device {}\n  may read and write\n", ca.device("phone")),
        "may not pass these rights on\n  expires at 2",
        "delegated by \"van\"",
        "may read, write and hold a replica\n  may pass these rights on\n  never expires",
        "granted by the root key",
        "Collection \"survey\"",
    ];
    assert_says(&ca.cert(0, "show phone.pem"), &words);
    assert_says(&ca.cert(0, "verify phone.pem --root root.pem --rights write"), &words);
    assert_says(&ca.cert(0, "show root.pem"), &["survey", &ca.device("root")]);

    ca.cert(0, "revoke phone.pem --key office.key --out phone.crl");
    let serial = ca.openssl(0, "x509 -in phone.pem -noout -serial").replace("serial=", "");
    for command in ["show phone.crl", "verify phone.crl --root root.pem"] {
        assert_says(&ca.cert(0, command), &["Revocation signed by \"office\"", &serial]);
    }
    ca.cert(0, "verify van.pem --root root.pem --crl phone.crl");
    ca.cert(2, "verify phone.crl --root root.pem --rights write");
}

#[test]
fn refusals_exit_with_5_and_write_nothing() {
    let ca = Authority::new();
    let van = ca.device("van");
    ca.cert(0, "root other --key root.key --out other.pem");
    ca.cert(0, "revoke van.pem --key root.key --out van.crl");
    let verify = "verify phone.pem --root root.pem";
    let delegate = format!("delegate {van} -o new --chain");
    for (line, word) in [
        (format!("{verify} --crl van.crl"), "revoked"),
        (format!("{verify} --at 9000000000"), "expired"),
        (format!("{verify} --device {van}"), "wrong device"),
        (format!("{verify} --rights server"), "right not held"),
        ("verify phone.pem --root other.pem".to_owned(), "wrong collection"),
        ("verify van.crl --root other.pem".to_owned(), "wrong collection"),
        (format!("grant {van} --root root.pem --key van.key -o new"), "root key"),
        (format!("{delegate} van.pem --key van.key --rights server"), "widens"),
        (format!("{delegate} van.pem --key van.key --expires 1y"), "lifetime"),
        (format!("{delegate} van.pem --key phone.key"), "wrong device"),
        (format!("{delegate} phone.pem --key phone.key"), "delegating"),
        ("revoke office.pem --key van.key -o new".to_owned(), "not above"),
        ("revoke phone.pem office.pem --key van.key -o new".to_owned(), "not above"),
    ] {
        assert_says(&ca.cert(5, &line), &[word]);
        assert!(!ca.0.path().join("new").exists(), "{line}");
    }
}

#[test]
fn output_goes_through_links_and_streams_but_never_over_a_file() {
    let ca = Authority::new();
    let root_key = ca.read("root.key");
    for (link, target) in [("to-key", "root.key"), ("to-new", "new.pem")] {
        std::os::unix::fs::symlink(target, ca.0.path().join(link)).unwrap();
    }
    let root = "root survey --key root.key --out";
    assert_says(&ca.cert(2, &format!("{root} to-key")), &["nothing is overwritten"]);
    assert_eq!(ca.read("root.key"), root_key);
    ca.cert(0, &format!("{root} to-new"));
    assert_eq!(ca.read("new.pem"), ca.read("root.pem"));
    assert_eq!(ca.cert(0, &format!("{root} /dev/stdout")), ca.read("root.pem"));
    assert!(ca.cert(0, "keygen --out /dev/stdout").ends_with("-----END PRIVATE KEY-----\n"));
}

#[test]
fn bad_input_exits_with_2_and_loses_nothing() {
    let ca = Authority::new();
    let root_key = ca.read("root.key");
    let grant = format!("grant {} --root root.pem --key root.key", ca.device("van"));
    for (line, word) in [
        ("keygen --out root.key".to_owned(), "nothing is overwritten"),
        (format!("{grant} --out root.key"), "nothing is overwritten"),
        (format!("{grant} --out new --rights admin"), "not a right"),
        (format!("{grant} --out new --expires 30"), "not a duration"),
        ("grant van --root root.pem --key root.key --out new".to_owned(), "not a device id"),
        ("root survey --key root.pem --out new".to_owned(), "PRIVATE KEY"),
        ("show absent.pem".to_owned(), "absent.pem"),
        ("show -".to_owned(), "standard input"),
    ] {
        assert_says(&ca.cert(2, &line), &[word]);
    }
    assert_eq!(ca.read("root.key"), root_key);
}

#[test]
fn a_key_can_be_piped_in_and_a_certificate_out() {
    let ca = Authority::new();
    let output = Command::new(env!("CARGO_BIN_EXE_bayou-cert"))
        .args(["root", "survey", "--key", "-", "--out", "-"])
        .stdin(Stdio::from(fs::File::open(ca.0.path().join("root.key")).unwrap()))
        .output()
        .unwrap();
    assert_eq!(String::from_utf8(output.stdout).unwrap(), ca.read("root.pem"));
}
