/** The probability distributions of a padding machine's delays and lengths (proposal 254 §3.1.2). */
import { fraction, type Rng } from "../Rng.ts"

type Family =
  | { readonly _tag: "Uniform"; readonly from: number; readonly to: number }
  | { readonly _tag: "Logistic"; readonly location: number; readonly scale: number }
  | { readonly _tag: "LogLogistic" | "Weibull" | "Pareto"; readonly scale: number; readonly shape: number }
  /** The trials up to the first success. */
  | { readonly _tag: "Geometric"; readonly success: number }

/** A sample is held between 0 and `max`. */
export type Distribution = Family & { readonly max: number }

/** The value that the share `p` of samples lie below. */
const quantile = (it: Family, p: number): number => {
  switch (it._tag) {
    case "Uniform":
      return it.from + p * (it.to - it.from)
    case "Logistic":
      return it.location + it.scale * Math.log(p / (1 - p))
    case "LogLogistic":
      return it.scale * (p / (1 - p)) ** (1 / it.shape)
    case "Weibull":
      return it.scale * (-Math.log1p(-p)) ** (1 / it.shape)
    case "Pareto":
      // The generalized one, as in C tor.
      return it.scale * (it.shape === 0 ? -Math.log1p(-p) : ((1 - p) ** -it.shape - 1) / it.shape)
    case "Geometric":
      return 1 + Math.floor(Math.log1p(-p) / Math.log1p(-it.success))
  }
}

export const sample = (distribution: Distribution, rng: Rng): number =>
  Math.min(distribution.max, Math.max(0, quantile(distribution, fraction(rng))))

/** From `from` up to but not including `to`. */
export const uniform = (from: number, to: number): Distribution => ({ _tag: "Uniform", from, to, max: to })
