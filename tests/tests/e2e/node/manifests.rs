//! `packaging/kubernetes`, as `kubectl` renders it.

use std::fs;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use k8s_openapi::api::apps::v1::DaemonSet;
use k8s_openapi::api::core::v1::{ConfigMap, PodSpec};
use k8s_openapi::serde::{Serialize, de::DeserializeOwned};
use serde_json::Value;
use xdpdns::config::{Config, SETTINGS, Sources};

use crate::package::{PACKAGING, printed};

pub struct Manifests {
    pub config: String,
    pub pod: PodSpec,
}

/// The types are generated from Kubernetes' OpenAPI schema. They skip an unknown field and fill in
/// a missing one, and either makes the round trip differ.
fn validated<T: DeserializeOwned + Serialize>(yaml: &str) -> Result<T> {
    let given: Value = serde_yaml_ng::from_str(yaml)?;
    let object: T = serde_json::from_value(given.clone())?;
    let kept = serde_json::to_value(&object)?;
    ensure!(kept == given, "the schema makes {kept:#} of {given:#}");
    Ok(object)
}

fn rendered() -> Result<[String; 2]> {
    let text =
        printed(Command::new("kubectl").args(["kustomize", &format!("{PACKAGING}/kubernetes")]))?;
    let documents = Vec::from_iter(
        text.split("\n---\n")
            .map(|yaml| format!("{}\n", yaml.trim_end())),
    );
    documents.try_into().ok().context("not two objects")
}

impl Manifests {
    pub fn new() -> Result<Self> {
        let [config, daemons] = rendered()?;
        let (config, daemons): (ConfigMap, DaemonSet) = (validated(&config)?, validated(&daemons)?);
        Ok(Self {
            config: config
                .data
                .and_then(|mut data| data.remove("xdpdns.toml"))
                .context("no file")?,
            pod: daemons
                .spec
                .and_then(|spec| spec.template.spec)
                .context("no pod")?,
        })
    }
}

#[test]
fn they_fit_the_schema_which_a_slip_would_not() -> Result<()> {
    let [_, daemons] = rendered()?;
    let name = validated::<DaemonSet>(&daemons)?.metadata.namespace;
    assert_eq!(name.as_deref(), Some("kube-system"));
    for (right, wrong) in [
        ("hostNetwork", "hostnetwork"),
        ("containerPort: 9253", "containerPort: all"),
        ("mountPath: /run", "subPath: /run"),
    ] {
        assert!(
            validated::<DaemonSet>(&daemons.replace(right, wrong)).is_err(),
            "{wrong}"
        );
    }
    Ok(())
}

fn load(text: &str) -> Result<Config> {
    let file = tempfile::NamedTempFile::new()?;
    fs::write(&file, text)?;
    let sources = Sources {
        file: Some(file.path().into()),
        ..Sources::default()
    };
    Ok(sources.load()?)
}

#[test]
fn the_config_map_is_the_recipe_with_what_a_cluster_adds() -> Result<()> {
    let recipe = load(&fs::read_to_string(format!("{PACKAGING}/node-local.toml"))?)?;
    let cluster = load(&Manifests::new()?.config)?;
    let differing = SETTINGS
        .iter()
        .filter(|setting| setting.to_json(&recipe) != setting.to_json(&cluster));
    assert_eq!(
        Vec::from_iter(differing.map(|setting| setting.key)),
        [
            "xdp.pin-dir",
            "zone",
            "metrics.listen",
            "process.watch-config"
        ]
    );
    Ok(())
}
