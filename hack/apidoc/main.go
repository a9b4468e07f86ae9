// Apidoc writes the API reference from the CRDs, so that it says what `kubectl explain` does.
//
// Usage: apidoc OUTPUT CRD...
package main

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"

	apiextensions "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	"sigs.k8s.io/yaml"
)

const heading = `<!-- Generated from api/ by config/generate. Do not edit. -->

# API reference

` + "`kubectl explain` shows the same. [Operate](operate.md) says how to use these fields, and the annotations.\n"

func main() {
	if len(os.Args) < 3 {
		fmt.Fprintln(os.Stderr, "usage: apidoc OUTPUT CRD...")
		os.Exit(2)
	}
	if err := generate(os.Args[1], os.Args[2:]); err != nil {
		fmt.Fprintln(os.Stderr, "apidoc:", err)
		os.Exit(1)
	}
}

func generate(output string, paths []string) error {
	var page strings.Builder
	page.WriteString(heading)
	for _, path := range paths {
		text, err := os.ReadFile(path)
		if err != nil {
			return err
		}
		var crd apiextensions.CustomResourceDefinition
		if err := yaml.UnmarshalStrict(text, &crd); err != nil {
			return fmt.Errorf("read %s: %w", path, err)
		}
		for _, version := range crd.Spec.Versions {
			writeKind(&page, &crd.Spec, version)
		}
	}
	return os.WriteFile(output, []byte(page.String()), 0o644)
}

func writeKind(page *strings.Builder, crd *apiextensions.CustomResourceDefinitionSpec, version apiextensions.CustomResourceDefinitionVersion) {
	root := version.Schema.OpenAPIV3Schema
	fmt.Fprintf(page, "\n## %s\n\n%s\n\nIts `apiVersion` is `%s/%s`, and its scope is %s.\n",
		crd.Names.Kind, oneLine(root.Description), crd.Group, version.Name, crd.Scope)
	for _, part := range []string{"spec", "status"} {
		fmt.Fprintf(page, "\n### %s %s\n\n| field | type | meaning |\n|---|---|---|\n", crd.Names.Kind, part)
		writeFields(page, "", new(root.Properties[part]))
	}
}

func writeFields(page *strings.Builder, prefix string, parent *apiextensions.JSONSchemaProps) {
	for _, name := range slices.Sorted(maps.Keys(parent.Properties)) {
		field := parent.Properties[name]
		kind := typeOf(&field)
		if field.Default != nil {
			kind += "; default " + literal(*field.Default)
		} else if prefix == "" && slices.Contains(parent.Required, name) {
			kind += "; required"
		}
		// The rule for a field that may be absent is its parent's.
		if hasRule(&field, "self == oldSelf") || hasRule(parent, "self."+name+" == oldSelf."+name) {
			kind += "; cannot change"
		}
		fmt.Fprintf(page, "| `%s%s` | %s | %s |\n", prefix, name, kind, oneLine(field.Description))
		// Conditions are Kubernetes' own type.
		if field.Items != nil && name != "conditions" {
			writeFields(page, prefix+name+"[].", field.Items.Schema)
		}
		writeFields(page, prefix+name+".", &field)
	}
}

func hasRule(field *apiextensions.JSONSchemaProps, clause string) bool {
	return slices.ContainsFunc(field.XValidations, func(v apiextensions.ValidationRule) bool { return strings.Contains(v.Rule, clause) })
}

func typeOf(field *apiextensions.JSONSchemaProps) string {
	switch {
	case len(field.Enum) > 0:
		var values []string
		for _, value := range field.Enum {
			values = append(values, literal(value))
		}
		return strings.Join(values, ", ")
	case field.XIntOrString:
		return "quantity"
	case field.Format == "date-time":
		return "time"
	case field.Items != nil:
		return "list of " + typeOf(field.Items.Schema)
	case field.AdditionalProperties != nil:
		return "map of " + typeOf(field.AdditionalProperties.Schema)
	}
	return field.Type
}

func literal(value apiextensions.JSON) string {
	return "`" + strings.Trim(string(value.Raw), `"`) + "`"
}

func oneLine(text string) string {
	return strings.ReplaceAll(strings.Join(strings.Fields(text), " "), "|", `\|`)
}
