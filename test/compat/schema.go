package compat

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// literal is a JSON value with its keys in order, so that equal values have equal text. It is empty if absent.
type literal string

func (l *literal) UnmarshalJSON(text []byte) error {
	*l = literal(text)
	return nil
}

// typeNames is a schema's type, which may be one name or a list. An empty list allows every type.
type typeNames []string

func (t *typeNames) UnmarshalJSON(text []byte) error {
	if text[0] == '"' {
		text = slices.Concat([]byte("["), text, []byte("]"))
	}
	return json.Unmarshal(text, (*[]string)(t))
}

// rule is a CEL expression that the API server checks. Its message is free to change.
type rule struct {
	Rule, Message, MessageExpression, FieldPath, Reason string
}

// schema is a JSON schema, as the CRDs and the chart's values have. A keyword that is not
// listed here fails to decode, so that no restriction can be added behind the guard's back.
type schema struct {
	Dialect     string             `json:"$schema"`
	Ref         string             `json:"$ref"`
	Definitions map[string]*schema `json:"definitions"`
	Description string             `json:"description"`

	Type        typeNames `json:"type"`
	AnyOf       literal   `json:"anyOf"`
	IntOrString bool      `json:"x-kubernetes-int-or-string"`
	Format      string    `json:"format"`
	Pattern     string    `json:"pattern"`
	Default     literal   `json:"default"`
	Enum        []literal `json:"enum"`
	Rules       []rule    `json:"x-kubernetes-validations"`

	Minimum, MinLength, MinItems, MinProperties *float64
	Maximum, MaxLength, MaxItems, MaxProperties *float64

	Properties           map[string]*schema `json:"properties"`
	AdditionalProperties *schema            `json:"additionalProperties"`
	Required             []string           `json:"required"`
	MapType              string             `json:"x-kubernetes-map-type"`

	Items       *schema  `json:"items"`
	ListType    string   `json:"x-kubernetes-list-type"`
	ListMapKeys []string `json:"x-kubernetes-list-map-keys"`

	// refusesAll is the schema that is written as false.
	refusesAll bool
}

func (s *schema) UnmarshalJSON(text []byte) error {
	if text[0] != '{' {
		s.refusesAll = string(text) == "false"
		return nil
	}
	type keywords schema
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.DisallowUnknownFields()
	return decoder.Decode((*keywords)(s))
}

// visit calls f on a schema and then on all below it.
func (s *schema) visit(f func(*schema)) {
	if s == nil {
		return
	}
	f(s)
	for _, property := range s.Properties {
		property.visit(f)
	}
	s.AdditionalProperties.visit(f)
	s.Items.visit(f)
}

// inlineDefinitions replaces each reference by what it names.
func (s *schema) inlineDefinitions() (err error) {
	s.visit(func(part *schema) {
		if part.Ref == "" {
			return
		}
		if definition := s.Definitions[strings.TrimPrefix(part.Ref, "#/definitions/")]; definition != nil && definition.Ref == "" {
			*part = *definition
		} else {
			err = fmt.Errorf("the reference %s does not lead straight to a definition", part.Ref)
		}
	})
	return err
}

// compareSchemas notes each way in which is could refuse, drop or read differently what was accepted.
// Whether one pattern or rule allows all that another does cannot be decided in general, so any new one counts.
func compareSchemas(b *breaks, where string, was, is *schema) {
	// An absent schema allows everything.
	if was == nil && is == nil {
		return
	}
	was, is = cmp.Or(was, &schema{}), cmp.Or(is, &schema{})
	if was.refusesAll {
		return
	}
	if is.refusesAll {
		b.add(where, "removed")
		return
	}
	compareChoices(b, where, "type", was.Type, is.Type)
	compareChoices(b, where, "enum value", was.Enum, is.Enum)
	changed(b, where, "anyOf", was.AnyOf, is.AnyOf)
	changed(b, where, "int-or-string", was.IntOrString, is.IntOrString)
	changed(b, where, "format", was.Format, is.Format)
	changed(b, where, "default", cmp.Or(was.Default, "none"), cmp.Or(is.Default, "none"))
	changed(b, where, "map type", cmp.Or(was.MapType, "granular"), cmp.Or(is.MapType, "granular"))
	changed(b, where, "list type", cmp.Or(was.ListType, "atomic"), cmp.Or(is.ListType, "atomic"))
	changed(b, where, "list keys", fmt.Sprint(was.ListMapKeys), fmt.Sprint(is.ListMapKeys))
	if is.Pattern != "" {
		changed(b, where, "pattern", cmp.Or(was.Pattern, "none"), is.Pattern)
	}
	compareBounds(b, where, was, is)
	added(b, where, "required field", was.Required, is.Required)
	for _, r := range is.Rules {
		if !slices.ContainsFunc(was.Rules, func(old rule) bool { return old.Rule == r.Rule }) && !guardsNewField(r, was, is) {
			b.add(where, "rule "+r.Rule+" added")
		}
	}

	for name, property := range inOrder(was.Properties) {
		if is.Properties[name] == nil {
			b.add(where+"."+name, "removed")
		} else {
			compareSchemas(b, where+"."+name, property, is.Properties[name])
		}
	}
	for name, property := range inOrder(is.Properties) {
		if was.Properties[name] == nil {
			compareSchemas(b, where+"."+name, was.AdditionalProperties, property)
		}
	}
	compareSchemas(b, where+".*", was.AdditionalProperties, is.AdditionalProperties)
	compareSchemas(b, where+"[]", was.Items, is.Items)
}

// compareChoices takes lists of what is allowed, where an empty list allows everything.
func compareChoices[T comparable](b *breaks, where, kind string, was, is []T) {
	switch {
	case len(is) == 0:
	case len(was) == 0:
		b.add(where, fmt.Sprintf("%s limited to %v", kind, is))
	default:
		removed(b, where, kind, was, is)
	}
}

func compareBounds(b *breaks, where string, was, is *schema) {
	const lower, upper = 1, -1 // the direction in which a bound narrows
	for _, bound := range []struct {
		name    string
		narrows int
		was, is *float64
	}{
		{"minimum", lower, was.Minimum, is.Minimum},
		{"minLength", lower, was.MinLength, is.MinLength},
		{"minItems", lower, was.MinItems, is.MinItems},
		{"minProperties", lower, was.MinProperties, is.MinProperties},
		{"maximum", upper, was.Maximum, is.Maximum},
		{"maxLength", upper, was.MaxLength, is.MaxLength},
		{"maxItems", upper, was.MaxItems, is.MaxItems},
		{"maxProperties", upper, was.MaxProperties, is.MaxProperties},
	} {
		if bound.is != nil && (bound.was == nil || cmp.Compare(*bound.is, *bound.was) == bound.narrows) {
			b.add(where, fmt.Sprintf("%s narrowed to %v", bound.name, *bound.is))
		}
	}
}

var absentFieldPasses = regexp.MustCompile(`^!has\(self\.(\w+)\) \|\| [^?]*$`)

// guardsNewField reports whether a rule starts with "!has(self.FIELD) ||" for a new field that has no default.
// No manifest written for the release has that field, so the rule refuses none.
func guardsNewField(r rule, was, is *schema) bool {
	match := absentFieldPasses.FindStringSubmatch(r.Rule)
	return match != nil && was.Properties[match[1]] == nil && is.Properties[match[1]] != nil && is.Properties[match[1]].Default == ""
}
