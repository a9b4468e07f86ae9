package compat

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"sigs.k8s.io/yaml"
)

// CRDs are a tree's custom resource definitions, by name.
type CRDs map[string]*crdSpec

// crdSpec is the part of a definition that manifests and scripts depend on.
type crdSpec struct {
	Scope string
	Names struct {
		Kind, ListKind, Singular string
		ShortNames, Categories   []string
	}
	Versions []*crdVersion
}

type crdVersion struct {
	Name                     string
	Served                   bool
	Schema                   struct{ OpenAPIV3Schema *schema }
	Subresources             map[string]literal
	SelectableFields         []struct{ JSONPath string }
	AdditionalPrinterColumns []struct{ Name, JSONPath string }
}

// ReadCRDs reads the definitions that the chart under root installs.
func ReadCRDs(root string) (CRDs, error) {
	paths, err := filepath.Glob(filepath.Join(root, chartDir, "crd", "*.yaml"))
	if err != nil || len(paths) == 0 {
		return nil, fmt.Errorf("the chart under %s has no CRDs", root)
	}
	all := CRDs{}
	for _, path := range paths {
		var crd struct {
			Metadata struct{ Name string }
			Spec     crdSpec
		}
		if err := readYAML(path, &crd); err != nil {
			return nil, err
		}
		for _, version := range crd.Spec.Versions {
			// The API server drops the fields that a schema does not list.
			version.Schema.OpenAPIV3Schema.visit(func(s *schema) {
				if s.AdditionalProperties == nil && slices.Contains(s.Type, "object") {
					s.AdditionalProperties = &schema{refusesAll: true}
				}
			})
		}
		all[crd.Metadata.Name] = &crd.Spec
	}
	return all, nil
}

// readYAML also takes JSON, and puts keys in the order that a literal needs.
func readYAML[T any](path string, into *T) error {
	text, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	if err := yaml.Unmarshal(text, into); err != nil {
		return fmt.Errorf("read %s: %w", path, err)
	}
	return nil
}

// CRDBreaks lists the changes that could stop a manifest from applying as it did, or a script from reading an object.
func CRDBreaks(was, is CRDs) []Break {
	var b breaks
	for name, old := range inOrder(was) {
		now := is[name]
		if now == nil {
			b.add(name, "removed")
			continue
		}
		changed(&b, name, "scope", old.Scope, now.Scope)
		changed(&b, name, "kind", old.Names.Kind, now.Names.Kind)
		changed(&b, name, "list kind", old.Names.ListKind, now.Names.ListKind)
		changed(&b, name, "singular", old.Names.Singular, now.Names.Singular)
		removed(&b, name, "short name", old.Names.ShortNames, now.Names.ShortNames)
		removed(&b, name, "category", old.Names.Categories, now.Names.Categories)
		for _, version := range old.Versions {
			if version.Served {
				compareVersions(&b, old.Names.Kind+"/"+version.Name, version, now.Versions)
			}
		}
	}
	return b
}

func compareVersions(b *breaks, where string, was *crdVersion, versions []*crdVersion) {
	i := slices.IndexFunc(versions, func(v *crdVersion) bool { return v.Name == was.Name && v.Served })
	if i < 0 {
		b.add(where, "no longer served")
		return
	}
	is := versions[i]
	for name, subresource := range inOrder(was.Subresources) {
		if is.Subresources[name] != subresource {
			b.add(where, "subresource "+name+" removed or changed")
		}
	}
	removed(b, where, "selectable field", was.SelectableFields, is.SelectableFields)
	removed(b, where, "column", was.AdditionalPrinterColumns, is.AdditionalPrinterColumns)
	compareSchemas(b, where, was.Schema.OpenAPIV3Schema, is.Schema.OpenAPIV3Schema)
}
