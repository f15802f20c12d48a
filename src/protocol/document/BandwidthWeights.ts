/**
 * How authorities compute the `bandwidth-weights` of a consensus (dir-spec §3.8.3). Guards and exits are
 * scarcer than other relays, and the weights share them out so that no position in a circuit runs short.
 * Clients apply them in `path/Weights.ts`.
 */

interface Relay {
  readonly flags?: ReadonlyArray<string> | undefined
  readonly bandwidth?: number | undefined
}

/** The bandwidth of relays that are guards only, neither, exits only, and both. */
type Totals = Record<"G" | "M" | "E" | "D", number>

/** The shares that guards and exits keep for their own position, and how relays that are both are split. */
type Shares = Record<"gg" | "ee" | "gd" | "md" | "ed", number>

const solve = ({ G, M, E, D }: Totals, scale: number): Shares => {
  const part = (above: number, below: number): number => Math.trunc((scale * above) / below)
  const half = (taken: number): number => Math.trunc((scale - taken) / 2)
  const third = Math.trunc((G + M + E + D) / 3)
  const whole = { gg: scale, ee: scale, gd: 0, md: 0, ed: 0 }
  if (E >= third && G >= third) {
    const even = part(1, 3)
    return {
      gg: scale - part(2 * G - E - M, 3 * G),
      ee: part(E + G + M, 3 * E),
      gd: even,
      md: even,
      ed: even,
    }
  }
  if (E < third && G < third) {
    if (Math.min(E, G) + D < Math.max(E, G)) return E < G ? { ...whole, ed: scale } : { ...whole, gd: scale }
    const balancedEd = part(D - 2 * E + 4 * G - 2 * M, 3 * D)
    const balanced = {
      gg: scale,
      ee: part(E - G + M, E),
      gd: half(balancedEd),
      md: half(balancedEd),
      ed: balancedEd,
    }
    if (Object.values(balanced).every((weight) => weight >= 0 && weight <= scale)) return balanced
    const ed = part(D - 2 * E + G + M, 3 * D)
    const md = Math.max(0, part(D - 2 * M + G + E, 3 * D))
    return { ...whole, ed, md, gd: scale - ed - md }
  }
  // One of the two is scarce. The cases for guards and exits mirror each other.
  const [scarce, other] = G < third ? [G, E] : [E, G]
  const isStarved = scarce + D < third
  const toScarce = isStarved ? scale : part(D - 2 * scarce + other + M, 3 * D)
  const kept = isStarved ? scale - Math.max(0, part(other - M, 2 * other)) : part(other + M, 2 * other)
  const rest = half(toScarce)
  return G < third
    ? { gg: scale, ee: kept, gd: toScarce, md: rest, ed: rest }
    : { gg: kept, ee: scale, gd: rest, md: rest, ed: toScarce }
}

/** The `bandwidth-weights` of a consensus with these relays, in parts of `scale`. */
export const compute = (relays: ReadonlyArray<Relay>, scale: number): Record<string, number> => {
  const totals: Totals = { G: 1, M: 1, E: 1, D: 1 }
  for (const { flags = [], bandwidth = 0 } of relays) {
    const isExit = flags.includes("Exit") && !flags.includes("BadExit")
    totals[flags.includes("Guard") ? (isExit ? "D" : "G") : isExit ? "E" : "M"] += bandwidth
  }
  const { gg, ee, gd, md, ed } = solve(totals, scale)
  const [mg, me] = [scale - gg, scale - ee]
  return {
    ...{ Wgg: gg, Wgm: gg, Wgd: gd, Wgb: scale },
    ...{ Wmg: mg, Wmm: scale, Wme: me, Wmd: md, Wmb: scale },
    ...{ Weg: ed, Wem: ee, Wee: ee, Wed: ed, Web: scale },
    ...{ Wbg: mg, Wbm: scale, Wbe: me, Wbd: md, Wdb: scale },
  }
}
