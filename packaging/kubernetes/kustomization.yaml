# kubectl apply -k .
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: kube-system
resources:
  - configmap.yaml
  - daemonset.yaml
images:
  # Push the image from `cargo xtask package` to your registry, and name it here.
  - name: xdpdns
    newName: registry.example/xdpdns
    newTag: 0.3.0
