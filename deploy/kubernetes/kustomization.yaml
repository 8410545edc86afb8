# For `kubectl apply -k`. docs/kubernetes.md has the steps.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

# The addresses in larsm.toml name it too.
namespace: larsm

images:
  - name: larsm
    newName: registry.example.com/larsm
    newTag: 0.2.0

resources:
  - namespace.yaml
  - services.yaml
  - statefulset.yaml
  - disruption-budget.yaml

configMapGenerator:
  - name: larsm
    files: [larsm.toml]

# A new name for each edit would restart the pods in the middle of a change of members.
generatorOptions:
  disableNameSuffixHash: true
