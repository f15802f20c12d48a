/** How much of the caller's `referrer` a request tells (Referrer Policy §8.3). Without one, none is sent. */

const MAX_LENGTH = 4096

type Told = "url" | "origin" | "nothing"

/** What each policy tells to the same origin, to another, and to `http:` from `https:`. */
const POLICIES: ReadonlyMap<string, readonly [Told, Told, Told]> = new Map([
  ["no-referrer", ["nothing", "nothing", "nothing"]],
  ["same-origin", ["url", "nothing", "nothing"]],
  ["strict-origin", ["origin", "origin", "nothing"]],
  ["origin", ["origin", "origin", "origin"]],
  ["strict-origin-when-cross-origin", ["url", "origin", "nothing"]],
  ["origin-when-cross-origin", ["url", "origin", "origin"]],
  ["no-referrer-when-downgrade", ["url", "url", "nothing"]],
  ["unsafe-url", ["url", "url", "url"]],
])

export interface Referrer {
  readonly url: URL | undefined
  readonly policy: string
}

/** Throws a TypeError for what is no URL or no policy. */
export const read = (given: string | undefined, policy: string | undefined): Referrer => {
  if (policy && !POLICIES.has(policy)) throw new TypeError("its referrerPolicy is not one of the standard's")
  if (given && !URL.canParse(given)) throw new TypeError("its referrer is not a URL")
  const url = given && /^https?:/i.test(given) ? new URL(given) : undefined
  return { url, policy: policy || "strict-origin-when-cross-origin" }
}

/** The `Referer` for a request to `target`. */
export const headerFor = ({ url, policy }: Referrer, target: URL): string | undefined => {
  if (!url) return undefined
  const isDowngrade = url.protocol === "https:" && target.protocol === "http:"
  const told = POLICIES.get(policy)![url.origin === target.origin ? 0 : isDowngrade ? 2 : 1]
  const whole = url.origin + url.pathname + url.search
  if (told === "nothing") return undefined
  return told === "url" && whole.length <= MAX_LENGTH ? whole : `${url.origin}/`
}

/** A redirect may set another policy, and can pass on no more than it was told. */
export const afterRedirect = (referrer: Referrer, from: URL, headers: Headers): Referrer => {
  const named = headers.get("referrer-policy")?.split(",") ?? []
  const policy = named.map((it) => it.trim()).findLast((it) => POLICIES.has(it))
  return read(headerFor(referrer, from), policy ?? referrer.policy)
}
