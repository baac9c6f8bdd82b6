package main

import (
	"go/token"
	"go/types"
	"strings"
)

// exportedMark makes a name such as node.Open count as exported.
const exportedMark = "API:"

// A surface is all that a module shows to programs, copied into one package. The copies
// of named types are unexported, so apidiff pairs them by where they are used.
type surface struct {
	module  string
	pkg     *types.Package
	copies  map[*types.Named]*types.Named
	generic []string // the generic types and functions, which cannot be copied
}

func newSurface(module string) *surface {
	return &surface{module: module, pkg: types.NewPackage(module, "api"), copies: map[*types.Named]*types.Named{}}
}

func (s *surface) add(public *types.Package) {
	prefix := exportedMark + strings.TrimPrefix(public.Path(), s.module+"/") + "."
	for _, name := range public.Scope().Names() {
		if token.IsExported(name) {
			s.pkg.Scope().Insert(s.object(prefix+name, public.Scope().Lookup(name)))
		}
	}
}

func (s *surface) object(name string, o types.Object) types.Object {
	t := s.copy(o.Type())
	switch o := o.(type) {
	case *types.Const:
		return types.NewConst(token.NoPos, s.pkg, name, t, o.Val())
	case *types.Func:
		return types.NewFunc(token.NoPos, s.pkg, name, t.(*types.Signature))
	case *types.TypeName:
		return types.NewTypeName(token.NoPos, s.pkg, name, t)
	}
	return types.NewVar(token.NoPos, s.pkg, name, t)
}

func (s *surface) copy(t types.Type) types.Type {
	switch t := types.Unalias(t).(type) {
	case *types.Named:
		return s.named(t)
	case *types.Pointer:
		return types.NewPointer(s.copy(t.Elem()))
	case *types.Slice:
		return types.NewSlice(s.copy(t.Elem()))
	case *types.Array:
		return types.NewArray(s.copy(t.Elem()), t.Len())
	case *types.Map:
		return types.NewMap(s.copy(t.Key()), s.copy(t.Elem()))
	case *types.Chan:
		return types.NewChan(t.Dir(), s.copy(t.Elem()))
	case *types.Signature:
		return s.signature(nil, t)
	case *types.Struct:
		return s.structure(t)
	case *types.Interface:
		if !t.IsMethodSet() {
			return s.skip(t)
		}
		var methods []*types.Func
		for m := range t.Methods() {
			methods = append(methods, s.method(nil, m))
		}
		return types.NewInterfaceType(methods, nil).Complete()
	default:
		return t
	}
}

func (s *surface) skip(t types.Type) types.Type {
	s.generic = append(s.generic, t.String())
	return t
}

func (s *surface) named(t *types.Named) types.Type {
	home := t.Obj().Pkg()
	if home == nil || !strings.HasPrefix(home.Path()+"/", s.module+"/") {
		return s.foreign(t)
	}
	if t.TypeParams().Len() > 0 {
		return s.skip(t)
	}
	if c := s.copies[t]; c != nil {
		return c
	}
	c := types.NewNamed(types.NewTypeName(token.NoPos, s.pkg, home.Name()+"."+t.Obj().Name(), nil), nil, nil)
	s.copies[t] = c
	c.SetUnderlying(s.copy(t.Underlying()))
	for m := range t.Methods() {
		var receiver types.Type = c
		if _, ok := m.Signature().Recv().Type().(*types.Pointer); ok {
			receiver = types.NewPointer(c)
		}
		c.AddMethod(s.method(types.NewParam(token.NoPos, s.pkg, "", receiver), m))
	}
	return c
}

// foreign handles a type from another module. For a generic one such as iter.Seq2[Message, error], it returns
// a struct that lists the type arguments, because apidiff would not compare those.
func (s *surface) foreign(t *types.Named) types.Type {
	if t.TypeArgs().Len() == 0 {
		return t
	}
	fields := []*types.Var{types.NewField(token.NoPos, s.pkg, "Generic", t.Origin(), false)}
	for argument := range t.TypeArgs().Types() {
		fields = append(fields, types.NewField(token.NoPos, s.pkg, "_", s.copy(argument), false))
	}
	return types.NewStruct(fields, nil)
}

// method copies a method. Of an unexported method it keeps only the name, since no program can call it.
func (s *surface) method(receiver *types.Var, m *types.Func) *types.Func {
	signature := m.Signature()
	if !m.Exported() {
		signature = types.NewSignatureType(nil, nil, nil, nil, nil, false)
	}
	return types.NewFunc(token.NoPos, s.pkg, m.Name(), s.signature(receiver, signature))
}

func (s *surface) signature(receiver *types.Var, t *types.Signature) *types.Signature {
	if t.TypeParams().Len() > 0 {
		s.skip(t)
		return t
	}
	return types.NewSignatureType(receiver, nil, nil, s.tuple(t.Params()), s.tuple(t.Results()), t.Variadic())
}

func (s *surface) tuple(t *types.Tuple) *types.Tuple {
	var vars []*types.Var
	for v := range t.Variables() {
		vars = append(vars, types.NewParam(token.NoPos, s.pkg, "", s.copy(v.Type())))
	}
	return types.NewTuple(vars...)
}

// structure copies a struct. Of an unexported field's type it keeps only whether that is comparable.
func (s *surface) structure(t *types.Struct) *types.Struct {
	var fields []*types.Var
	for f := range t.Fields() {
		var kept types.Type = types.Typ[types.Int]
		if f.Exported() || f.Embedded() {
			kept = s.copy(f.Type())
		} else if !types.Comparable(f.Type()) {
			kept = types.NewSlice(kept)
		}
		fields = append(fields, types.NewField(token.NoPos, s.pkg, f.Name(), kept, f.Embedded()))
	}
	return types.NewStruct(fields, nil)
}
