//! A real API server, through all that the guides to Kubernetes and to migrating describe.

mod cluster;

use rustix::process::Signal;

use self::cluster::{Cluster, MEMBERS, all_urls, url};
use crate::harness::*;

const CHART: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/helm/matchpoint");

async fn move_from_etcd(cluster: &mut Cluster, names: &mut Vec<String>) {
    let etcd = Etcd::start(cluster.path("").as_ref()).await;
    cluster.start_api_server(&format!("http://{}", etcd.endpoint())).await;
    cluster.create("before-the-import").await;
    let (words, log) = (
        cluster.command(&format!("import-etcd --follow --from {}", etcd.endpoint())),
        cluster.path("import.log"),
    );
    let mut import = Process::spawn(std::process::Command::new(BINARY).args(words), log.as_ref());
    eventually("it follows", async || {
        std::fs::read_to_string(&log).unwrap().contains("Ctrl-C").then_some(())
    })
    .await;
    cluster.create("during-the-import").await;
    let described = "kubectl get configmaps --output json";
    let before = cluster.tool(described).await.json();

    cluster.api_server = None;
    import.signal(Signal::INT);
    assert!(import.exit().await.success(), "{}", std::fs::read_to_string(&log).unwrap());
    cluster.start_api_server(&all_urls()).await;
    // That includes each object's resourceVersion.
    assert_eq!(cluster.tool(described).await.json()["items"], before["items"]);
    names.extend(["before-the-import", "during-the-import"].map(String::from));
}

async fn kill_the_master(cluster: &mut Cluster, names: &mut Vec<String>) {
    let members = cluster.matchpoint("member list --json").await.json();
    let master = MEMBERS.into_iter().find(|&member| members["members"][member]["master"] == true).unwrap();
    for round in 0..20 {
        if round == 5 {
            cluster.members[master] = None;
        }
        names.push(format!("round-{round}"));
        cluster.create(&format!("round-{round}")).await;
    }
    cluster.has(names).await;
    cluster.start(master);
}

async fn restore_under_the_api_server(cluster: &mut Cluster, names: &mut Vec<String>) {
    let backup = cluster.path("backup");
    cluster.matchpoint(&format!("backup {backup}")).await.success();
    cluster.create("lost").await;
    cluster.tool("kubectl delete configmap round-0").await.success();
    cluster.wipe_members();
    for member in MEMBERS {
        let (name, data) = (format!("n{}", member + 1), cluster.data(member));
        run(
            BINARY,
            &["restore", &backup, "--name", &name, "--data-dir", &data, "--bump-revision", "1000000000"],
            b"",
        )
        .await
        .success();
    }
    cluster.start_members().await;
    cluster.create("after-the-restore").await;
    names.push("after-the-restore".into());
    cluster.has(names).await;
}

async fn check_the_chart(cluster: &Cluster) {
    for values in ["tls.secret=members", "tls.insecure=true,storage.className=fast,spread=false"] {
        let values = format!("--set image=matchpoint,{values}");
        cluster.tool(&format!("helm lint --strict {CHART} {values}")).await.success();
        let (rendered, file) = (
            cluster.tool(&format!("helm template store {CHART} {values}")).await.success(),
            cluster.path("chart.yaml"),
        );
        std::fs::write(&file, &rendered).unwrap();
        let applied = cluster
            .tool(&format!("kubectl apply --dry-run=server --validate=strict --filename {file}"))
            .await;
        assert_eq!(applied.success().matches("created (server dry run)").count(), 4);

        let documents = yaml_rust2::YamlLoader::load_from_str(&rendered).unwrap();
        let flags = documents
            .iter()
            .find_map(|document| document["spec"]["template"]["spec"]["containers"][0]["args"].as_vec());
        let flags = flags.unwrap()[1..].iter().map(|flag| {
            let flag =
                flag.as_str().unwrap().replace("$(POD_NAME)", "store-0").replace("/tls/tls", "/tls/peer");
            flag.replace("/tls/", &cluster.path("pki0/etcd/"))
        });
        run(BINARY, &Vec::from_iter(["config".into(), "check".into()].into_iter().chain(flags)), b"")
            .await
            .success();
    }
}

async fn move_back_to_etcd(cluster: &mut Cluster, names: &[String]) {
    std::fs::create_dir(cluster.path("back")).unwrap();
    let etcd = Etcd::start(cluster.path("back").as_ref()).await;
    cluster.api_server = None;
    // The API server's own lease may end meanwhile.
    cluster.matchpoint(&format!("export-etcd --accept-writes --to {}", etcd.endpoint())).await.success();
    cluster.wipe_members();
    cluster.start_api_server(&format!("http://{}", etcd.endpoint())).await;
    cluster.create("on-etcd-again").await;
    cluster.has(&[names, &["on-etcd-again".into()]].concat()).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Kubernetes; run `.ci/extended kubernetes`"]
async fn an_api_server_moves_from_etcd_outlasts_a_kill_and_a_restore_and_moves_back() {
    let (mut cluster, mut names) = (Cluster::new().await, Vec::new());
    cluster.start_members().await;
    let complaints = cluster.preflight(&url(0)).await;
    assert!(complaints.contains("[preflight]") && !complaints.contains("ExternalEtcd"), "{complaints}");

    move_from_etcd(&mut cluster, &mut names).await;
    kill_the_master(&mut cluster, &mut names).await;
    restore_under_the_api_server(&mut cluster, &mut names).await;
    check_the_chart(&cluster).await;
    move_back_to_etcd(&mut cluster, &names).await;
}
