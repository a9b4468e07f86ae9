package compat

import (
	"context"
	"errors"
	"fmt"
	"go/token"
	"go/types"
	"slices"
	"strings"

	"golang.org/x/exp/apidiff"
	"golang.org/x/tools/go/packages"
)

// publicPackages are those that other modules are meant to import.
var publicPackages = []string{"./api/...", "./controllers/...", "./pkg/..."}

// exportedMark starts the merged name of whatever other modules can name, since Go exports by a capital letter.
const exportedMark = "Exported "

// GoAPI is all that other modules can use of a tree, merged into one package.
//
// apidiff knows a type of another package only by its path and name. It would call the move of an internal
// type a break, and miss that such a type has lost a field. Within one package it follows renamed types and
// compares their fields and methods, which is how a program sees an internal type through an alias.
type GoAPI struct{ merged *types.Package }

// ReadGoAPI loads the public packages of the module at root.
func ReadGoAPI(ctx context.Context, root string) (GoAPI, error) {
	mode := packages.NeedName | packages.NeedTypes | packages.NeedModule
	loaded, err := packages.Load(&packages.Config{Context: ctx, Dir: root, Mode: mode}, publicPackages...)
	if err != nil {
		return GoAPI{}, err
	}
	loaded = slices.DeleteFunc(loaded, func(p *packages.Package) bool { return isInternal(p.PkgPath) })
	for _, p := range loaded {
		for _, failure := range p.Errors {
			err = errors.Join(err, failure)
		}
	}
	if err != nil || len(loaded) == 0 {
		return GoAPI{}, errors.Join(fmt.Errorf("cannot load the public packages of %s", root), err)
	}

	m := merger{module: loaded[0].Module.Path, into: types.NewPackage("api", "api"), copies: map[string]*types.Named{}, nameable: map[string]bool{}}
	var exported []types.Object
	for _, p := range loaded {
		for _, name := range p.Types.Scope().Names() {
			if object := p.Types.Scope().Lookup(name); object.Exported() {
				exported = append(exported, object)
			}
		}
	}
	for _, object := range exported {
		if named, ok := types.Unalias(object.Type()).(*types.Named); ok && isTypeName(object) {
			m.nameable[named.String()] = true
		}
	}
	for _, object := range exported {
		m.declare(object)
	}
	return GoAPI{m.into}, m.err
}

// GoAPIBreaks lists the changes that could stop a program from compiling.
func GoAPIBreaks(was, is GoAPI) []Break {
	var found []Break
	for _, change := range apidiff.Changes(was.merged, is.merged).Changes {
		if !change.Compatible {
			found = append(found, Break(strings.ReplaceAll(change.Message, exportedMark, "")))
		}
	}
	return found
}

func isInternal(path string) bool { return slices.Contains(strings.Split(path, "/"), "internal") }

func isTypeName(object types.Object) bool {
	_, ok := object.(*types.TypeName)
	return ok
}

// merger copies declarations, and the module's own types that they lead to, into one package.
type merger struct {
	module string
	into   *types.Package
	// copies and nameable go by a type's full name. Other modules can name a type that is exported or has an exported alias.
	copies   map[string]*types.Named
	nameable map[string]bool
	err      error
}

func (m *merger) owns(object types.Object) bool {
	return object.Pkg() != nil && strings.HasPrefix(object.Pkg().Path(), m.module+"/")
}

func (m *merger) nameOf(object types.Object) string {
	name := strings.TrimPrefix(object.Pkg().Path(), m.module+"/") + "." + object.Name()
	if object.Exported() && !isInternal(object.Pkg().Path()) {
		return exportedMark + name
	}
	return name
}

func (m *merger) declare(object types.Object) {
	name, scope := m.nameOf(object), m.into.Scope()
	switch object := object.(type) {
	case *types.Const:
		scope.Insert(types.NewConst(token.NoPos, m.into, name, m.copyType(object.Type()), object.Val()))
	case *types.Var:
		scope.Insert(types.NewVar(token.NoPos, m.into, name, m.copyType(object.Type())))
	case *types.Func:
		scope.Insert(types.NewFunc(token.NoPos, m.into, name, m.copySignature(nil, object.Signature(), m.copyArgument)))
	case *types.TypeName:
		if copied := m.copyType(object.Type()); object.IsAlias() {
			scope.Insert(types.NewTypeName(token.NoPos, m.into, name, copied))
		}
	}
}

func (m *merger) copyType(t types.Type) types.Type {
	switch t := types.Unalias(t).(type) {
	case *types.Basic:
		return t
	case *types.Named:
		return m.copyNamed(t)
	case *types.Pointer:
		return types.NewPointer(m.copyType(t.Elem()))
	case *types.Slice:
		return types.NewSlice(m.copyType(t.Elem()))
	case *types.Array:
		return types.NewArray(m.copyType(t.Elem()), t.Len())
	case *types.Map:
		return types.NewMap(m.copyType(t.Key()), m.copyType(t.Elem()))
	case *types.Chan:
		return types.NewChan(t.Dir(), m.copyType(t.Elem()))
	case *types.Signature:
		return m.copySignature(nil, t, m.copyType)
	case *types.Struct:
		return m.copyStruct(t)
	case *types.Interface:
		return m.copyInterface(nil, t)
	default:
		m.err = errors.Join(m.err, fmt.Errorf("the public API has the generic type %s: teach test/compat/goapi.go to copy it", t))
		return types.Typ[types.Invalid]
	}
}

func (m *merger) copyNamed(t *types.Named) types.Type {
	if !m.owns(t.Obj()) {
		return m.copyForeign(t)
	}
	if copied := m.copies[t.String()]; copied != nil {
		return copied
	}
	copied := types.NewNamed(types.NewTypeName(token.NoPos, m.into, m.nameOf(t.Obj()), nil), nil, nil)
	m.copies[t.String()] = copied
	m.into.Scope().Insert(copied.Obj())
	if methods, ok := t.Underlying().(*types.Interface); ok {
		copied.SetUnderlying(m.copyInterface(copied, methods))
		return copied
	}
	copied.SetUnderlying(m.copyType(t.Underlying()))
	for method := range t.Methods() {
		if !method.Exported() {
			continue
		}
		var receiver types.Type = copied
		if _, ok := method.Signature().Recv().Type().(*types.Pointer); ok {
			receiver = types.NewPointer(copied)
		}
		copied.AddMethod(types.NewFunc(token.NoPos, m.into, method.Name(), m.copySignature(receiver, method.Signature(), m.copyType)))
	}
	return copied
}

// copyForeign keeps another module's type. apidiff ignores the arguments of such a type, as in iter.Seq[T],
// so they become the parameters of a function type, which it does compare.
func (m *merger) copyForeign(t *types.Named) types.Type {
	if t.TypeArgs().Len() == 0 {
		return t
	}
	parts := []*types.Var{types.NewParam(token.NoPos, m.into, "", t.Origin())}
	for argument := range t.TypeArgs().Types() {
		parts = append(parts, types.NewParam(token.NoPos, m.into, "", m.copyType(argument)))
	}
	return types.NewSignatureType(nil, nil, nil, types.NewTuple(parts...), nil, false)
}

func (m *merger) copySignature(receiver types.Type, s *types.Signature, copyParameter func(types.Type) types.Type) *types.Signature {
	copyTuple := func(tuple *types.Tuple, copyType func(types.Type) types.Type) *types.Tuple {
		var copied []*types.Var
		for v := range tuple.Variables() {
			copied = append(copied, types.NewParam(token.NoPos, m.into, "", copyType(v.Type())))
		}
		return types.NewTuple(copied...)
	}
	var self *types.Var
	if receiver != nil {
		self = types.NewParam(token.NoPos, m.into, "", receiver)
	}
	return types.NewSignatureType(self, nil, nil, copyTuple(s.Params(), copyParameter), copyTuple(s.Results(), m.copyType), s.Variadic())
}

// copyStruct does not follow a hidden field. All that a program can tell of one is whether it allows ==.
func (m *merger) copyStruct(s *types.Struct) *types.Struct {
	var fields []*types.Var
	for field := range s.Fields() {
		var copied types.Type = types.Typ[types.Int]
		switch {
		case field.Exported() || field.Embedded():
			copied = m.copyType(field.Type())
		case !types.Comparable(field.Type()):
			copied = types.NewSlice(copied)
		}
		fields = append(fields, types.NewField(token.NoPos, m.into, field.Name(), copied, field.Embedded()))
	}
	return types.NewStruct(fields, nil)
}

func (m *merger) copyInterface(receiver types.Type, i *types.Interface) *types.Interface {
	var methods []*types.Func
	for method := range i.Methods() {
		methods = append(methods, types.NewFunc(token.NoPos, m.into, method.Name(), m.copySignature(receiver, method.Signature(), m.copyType)))
	}
	return types.NewInterfaceType(methods, nil).Complete()
}

// copyArgument hides the methods of an argument's interface if only this module can implement it, as with the
// simulator's disk in agent.New. No other program calls or writes those methods, so they are free to change.
func (m *merger) copyArgument(t types.Type) types.Type {
	if i, ok := t.Underlying().(*types.Interface); ok && m.unnameable(t) {
		for method := range i.Methods() {
			s := method.Signature()
			for _, v := range slices.AppendSeq(slices.Collect(s.Params().Variables()), s.Results().Variables()) {
				if m.unnameable(v.Type()) {
					return types.NewInterfaceType(nil, nil).Complete()
				}
			}
		}
	}
	return m.copyType(t)
}

func (m *merger) unnameable(t types.Type) bool {
	named, ok := types.Unalias(t).(*types.Named)
	return ok && m.owns(named.Obj()) && !m.nameable[named.String()]
}
