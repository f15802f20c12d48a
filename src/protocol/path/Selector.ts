/**
 * Picks one relay for a position in a path (path-spec §2.2). Flags and the user's rules say which relays may
 * be picked, and each of those is as likely as its weight. That spreads the load, and an attacker gains
 * little by running many small relays.
 */
import * as Either from "effect/Either"
import type { Opaque } from "../Opaque.ts"
import { reject, type Rejection } from "../Rejection.ts"
import type { Rng } from "../Rng.ts"
import type { LinkTarget } from "../Target.ts"
import * as Family from "./Family.ts"
import * as NetDir from "./NetDir.ts"
import * as Relay from "./Relay.ts"
import * as Rules from "./Rules.ts"
import * as Weighted from "./Weighted.ts"

/** Where a relay is to be. `onion` is an introduction or rendezvous point; `directory` is a cache that is dialled. */
export type Position = "guard" | "middle" | "exit" | "onion" | "directory"

/** The relays of one kind, and the rules that they meet. */
interface Table extends Weighted.Table<Relay.Relay> {
  readonly rules: ReadonlyArray<Rules.Rule>
}

/** A directory and the user's rules, with the tables made from them so far. Keep one for each `NetDir`. */
export interface Selector extends Opaque<"Selector"> {
  /** @internal */
  readonly netDir: NetDir.NetDir
  /** @internal */
  readonly rules: Rules.Rules
  /** @internal */
  readonly tables: Map<string, Table>
}

/** A kind of relay that many picks ask for. */
export interface Kind {
  readonly position: Position
  /** Whether the circuit is meant to last. */
  readonly stable?: boolean | undefined
  /** A further rule. Its name stands for it in the cache, so equal names must mean equal rules. */
  readonly offering?: Rules.Rule | undefined
}

/** What one pick asks for. */
export interface Request extends Kind {
  /** Further rules, tried on each relay that is drawn. */
  readonly needs?: ReadonlyArray<Rules.Rule> | undefined
  /** Hops whose family and subnet the relay must not share. */
  readonly apartFrom?: ReadonlyArray<Family.Member> | undefined
  /** Relays that it must not be. */
  readonly otherThan?: ReadonlyArray<LinkTarget> | undefined
}

/** There is a table for each port in use, so their number needs a bound. */
const MAX_TABLES = 64

/** A selector that has made no tables yet. */
export const make = (netDir: NetDir.NetDir, rules: Rules.Rules): Selector => ({
  netDir,
  rules: Rules.resolve(rules, netDir.relays),
  tables: new Map(),
})

const flag = (name: string): Rules.Rule => ({
  name: `the need for the ${name} flag`,
  allows: (relay) => Relay.has(relay, name),
})

const noFlag = (name: string): Rules.Rule => ({
  name: `the ban on relays flagged ${name}`,
  allows: (relay) => !Relay.has(relay, name),
})

const fast = flag("Fast")
const usable: Rules.Rule = { name: "the need to be running and valid", allows: Relay.isUsable }
const described: Rules.Rule = { name: "the need for a microdescriptor", allows: Relay.isHop }
const guard: Rules.Rule = { name: "the need for the flags of a guard", allows: Relay.isGuard }

const POSITIONS = {
  guard: { noun: "guard", weights: "guard", user: "entry", needs: [described, guard] },
  middle: { noun: "middle relay", weights: "middle", user: "middle", needs: [described] },
  exit: {
    noun: "exit",
    weights: "exit",
    user: "exit",
    needs: [described, noFlag("BadExit"), noFlag("MiddleOnly")],
  },
  onion: {
    noun: "introduction or rendezvous point",
    weights: "middle",
    user: "anywhere",
    needs: [described, noFlag("MiddleOnly")],
  },
  directory: { noun: "directory cache", weights: "directory", user: "entry", needs: [flag("V2Dir")] },
} as const

/** The rules that a relay of a kind must meet, other than the Fast flag. */
export const rulesFor = (
  selector: Selector,
  { position, stable, offering }: Kind,
): ReadonlyArray<Rules.Rule> => [
  // The user's rules come first, so that an error tells what is amiss with the relays that they chose.
  ...selector.rules[POSITIONS[position].user],
  usable,
  ...POSITIONS[position].needs,
  ...(offering ? [offering] : []),
  ...(stable ? [flag("Stable")] : []),
]

const makeTable = (selector: Selector, kind: Kind): Table => {
  const { netDir } = selector
  const rules = rulesFor(selector, kind)
  const relays = netDir.relays.filter((relay) => Rules.allow(rules, relay))
  const quick = relays.filter(fast.allows)
  const weigh = NetDir.weigher(netDir, POSITIONS[kind.position].weights)
  // Authorities deny Fast to the slowest eighth. Among a testing network's idle relays that is a matter of
  // chance, and may rule out the only exit for a port.
  return netDir.testing && quick.length === 0
    ? { ...Weighted.table(relays, weigh), rules }
    : { ...Weighted.table(quick, weigh), rules: [...rules, fast] }
}

const tableOf = (selector: Selector, kind: Kind): Table => {
  const { tables } = selector
  const key = `${kind.position} ${kind.stable === true} ${kind.offering?.name}`
  if (!tables.has(key)) {
    if (tables.size >= MAX_TABLES) tables.delete(tables.keys().next().value!)
    tables.set(key, makeTable(selector, kind))
  }
  return tables.get(key)!
}

/** Whether a relay is of a kind. */
export const fits = (selector: Selector, kind: Kind, relay: Relay.Relay): boolean =>
  Rules.allow(tableOf(selector, kind).rules, relay)

/** Every relay of a kind. */
export const all = (selector: Selector, kind: Kind): ReadonlyArray<Relay.Relay> =>
  tableOf(selector, kind).items

const constraints = ({ netDir }: Selector, { needs = [], apartFrom = [], otherThan = [] }: Request) => [
  ...needs,
  {
    name: "the need for a relay that is not in use already",
    allows: (relay: Relay.Relay) => !otherThan.some((other) => Family.same(relay, other)),
  },
  {
    name: "the ban on two hops in one relay, family or subnet",
    allows: (relay: Relay.Relay) => !apartFrom.some((other) => Family.related(netDir, relay, other)),
  },
]

/** Which rule left nothing, and which of the user's had narrowed the choice before it. */
const explain = (selector: Selector, request: Request): string => {
  const { noun, user } = POSITIONS[request.position]
  const narrowedBy: Array<string> = []
  let left = selector.netDir.relays
  for (const rule of [...tableOf(selector, request).rules, ...constraints(selector, request)]) {
    if (rule.refusal) return `No ${noun} can be chosen. ${rule.refusal}`
    const next = left.filter((relay) => rule.allows(relay))
    if (next.length === 0) {
      const after = narrowedBy.length > 0 ? ` after ${narrowedBy.join(" and ")}` : ""
      return `No ${noun} can be chosen: ${rule.name} leaves none of the ${left.length} left${after}.`
    }
    if (next.length < left.length && selector.rules[user].includes(rule)) narrowedBy.push(rule.name)
    left = next
  }
  return `No ${noun} can be chosen: a rule gave two answers for one relay.`
}

const draw = (selector: Selector, rng: Rng, request: Request): Either.Either<Relay.Relay, Rejection> => {
  const rules = constraints(selector, request)
  const relay = Weighted.drawWhere(rng, tableOf(selector, request), (relay) => Rules.allow(rules, relay))
  return relay ? Either.right(relay) : reject(explain(selector, request))
}

/** One hop. If there is none, the error names the rule that left nothing. */
export const pick = (
  selector: Selector,
  rng: Rng,
  request: Request & { readonly position: Exclude<Position, "directory"> },
): Either.Either<Relay.Hop, Rejection> => draw(selector, rng, request) as Either.Either<Relay.Hop, Rejection>

/** A cache to dial for a directory request. Its microdescriptor need not be here. */
export const directoryCache = (
  selector: Selector,
  rng: Rng,
  otherThan: ReadonlyArray<LinkTarget> = [],
): Either.Either<Relay.Relay, Rejection> => draw(selector, rng, { position: "directory", otherThan })
