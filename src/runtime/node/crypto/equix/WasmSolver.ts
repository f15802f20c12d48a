/** The solver in WebAssembly, on the calling thread. A property holds it equal to the plain one. */
import * as Either from "effect/Either"
import * as HashX from "../../../../protocol/equix/HashX.ts"
import { solutionsOf } from "../../../../protocol/equix/Wagner.ts"
import { PAGES, readRoots, ROOTS_LENGTH } from "./Tables.ts"
import * as WasmHashX from "./WasmHashX.ts"
import * as WasmWagner from "./WasmWagner.ts"

// Its types come only with those of the DOM.
declare const WebAssembly: {
  readonly Memory: new (limits: { readonly initial: number }) => { readonly buffer: ArrayBuffer }
  readonly Module: new (bytes: Uint8Array) => object
  readonly Instance: new (
    module: object,
    imports: object,
  ) => { readonly exports: { readonly run: () => void } }
}

type Solve = (challenge: Uint8Array) => ReadonlyArray<Uint8Array>

const make = (): Solve => {
  const memory = new WebAssembly.Memory({ initial: PAGES })
  const link = (bytes: Uint8Array): (() => void) =>
    new WebAssembly.Instance(new WebAssembly.Module(bytes), { shared: { memory } }).exports.run
  const search = link(WasmWagner.compile())
  return (challenge) => {
    const hashX = HashX.make(challenge)
    if (!hashX) return []
    link(WasmHashX.compile(hashX))()
    search()
    return solutionsOf(readRoots(memory.buffer.slice(0, ROOTS_LENGTH)))
  }
}

let loaded: Solve | undefined

/** Gives nothing where WebAssembly cannot run: under --jitless, or with too little address space. */
export const load = (): Solve | undefined => (loaded ??= Either.getOrUndefined(Either.try(make)))
