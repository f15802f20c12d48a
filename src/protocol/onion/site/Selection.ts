/** How much of a file a request gets: conditions and ranges (RFC 9110 §13 and §14). */

/** The headers that have a say. */
export interface Asked {
  readonly range: string | undefined
  readonly ifRange: string | undefined
  readonly ifNoneMatch: string | undefined
}

/** The status, and the bytes from `start` up to `end`, which is left out. */
export type Selection =
  | { readonly status: 200 | 206; readonly start: number; readonly end: number }
  | { readonly status: 304 }
  | { readonly status: 416 }

const ONE_RANGE = /^bytes=(?:(\d+)-(\d*)|-(\d+))$/i

/** Several ranges, and a malformed one, get the whole file, as §14.2 allows. */
export const select = ({ ifNoneMatch, ifRange, range }: Asked, size: number, etag: string): Selection => {
  const tags = ifNoneMatch?.split(",").map((tag) => tag.trim().replace(/^W\//, ""))
  if (tags?.some((tag) => tag === etag || tag === "*")) return { status: 304 }
  const whole = { status: 200, start: 0, end: size } as const
  const [matched, first, last, suffix] = ONE_RANGE.exec(range ?? "") ?? []
  if (!matched || (ifRange ?? etag) !== etag || (last && Number(last) < Number(first))) return whole
  const start = suffix ? Math.max(0, size - Number(suffix)) : Number(first)
  const end = last ? Math.min(size, Number(last) + 1) : size
  return start < end ? { status: 206, start, end } : { status: 416 }
}
