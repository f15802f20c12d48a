/** What the declaration files must hide. install.test.ts checks it against the installed package. */
import type * as P from "effect-tor/protocol"
import type { Cell, Microdescriptor } from "effect-tor/spec"

type Names<A> = A extends unknown ? keyof A & string : never

/** Whether a type shows these keys and no others, and no literal of them passes for it. */
type Shows<A, Keys> = [Names<A>, Keys] extends [Keys, Names<A>]
  ? A extends unknown
    ? Pick<A, keyof A & string> extends A
      ? false
      : true
    : never
  : false

type All<Checks extends ReadonlyArray<true>> = Checks
type None<Found extends never> = Found

export type Opaque = All<
  [
    Shows<P.Link.State, "_tag">,
    Shows<P.Circuit.State, "_tag">,
    Shows<P.RelayCircuit.State, "_tag">,
    Shows<P.Stream.State, "_tag">,
    Shows<P.Stream.FlowState, "_tag">,
    Shows<P.Flow.State, never>,
    Shows<P.Guards.State, never>,
    Shows<P.Guards.Universe, never>,
    Shows<P.Path.Selector, never>,
    Shows<P.Rules.Rules, never>,
    Shows<P.RelayKeys.Certified["credentials"], "tlsCertificate">,
    Shows<P.HopLayer.HopLayer, "originate" | "wrap" | "unwrap" | "early">,
  ]
>

type ReadOptions = NonNullable<Parameters<typeof Microdescriptor.read>[1]>

export type Plumbing = None<
  Names<typeof Cell | typeof Microdescriptor | ReadOptions> & ("encodeInto" | "opening" | "line" | "pool")
>
