/** The request that follows a redirect (Fetch §4.5). */
import { HttpError } from "../../errors.ts"
import { toUrl } from "./FetchInput.ts"
import { type FetchRequest, isStream } from "./FetchRequest.ts"
import * as Referrer from "./Referrer.ts"

const MAX_REDIRECTS = 20
const STATUSES = [301, 302, 303, 307, 308]
const BODY_HEADERS = [
  "content-encoding",
  "content-language",
  "content-length",
  "content-location",
  "content-type",
]
const CREDENTIALS = ["authorization", "cookie", "proxy-authorization"]

const refusal = (why: string): HttpError =>
  new HttpError({ reason: "redirect", message: `A redirect was not followed: ${why}.` })

/** Some servers put UTF-8 there, unescaped. Percent signs keep the bytes as they were sent. */
const locationOf = (value: string, base: URL): URL => {
  const escaped = value.replace(/[\x80-\xff]/g, (byte) => `%${byte.charCodeAt(0).toString(16).toUpperCase()}`)
  try {
    return toUrl(escaped, base)
  } catch (error) {
    throw refusal((error as Error).message)
  }
}

/** `undefined` if this answer is the last. */
export const follow = (
  request: FetchRequest,
  answer: { readonly status: number; readonly headers: Headers },
): FetchRequest | undefined => {
  const { status } = answer
  if (!STATUSES.includes(status) || request.redirect === "manual") return undefined
  if (request.redirect === "error") throw refusal('the request has redirect: "error"')
  const location = answer.headers.get("location")
  if (location === null) return undefined
  if (request.redirects === MAX_REDIRECTS) throw refusal(`there were more than ${MAX_REDIRECTS}`)
  if (status !== 303 && isStream(request.body))
    throw refusal("the body is a stream, which cannot be sent again")

  const url = locationOf(location, request.url)
  const { method } = request
  const becomesGet = status === 303 ? !/^(GET|HEAD)$/.test(method) : status <= 302 && method === "POST"
  const headers = new Headers(request.headers)
  if (becomesGet) for (const name of BODY_HEADERS) headers.delete(name)
  const isCrossOrigin = request.isCrossOrigin || url.origin !== request.url.origin
  if (isCrossOrigin) for (const name of CREDENTIALS) headers.delete(name)
  const referrer = Referrer.afterRedirect(request.referrer, request.url, answer.headers)
  const next = { ...request, url, headers, referrer, isCrossOrigin, redirects: request.redirects + 1 }
  return becomesGet ? { ...next, method: "GET", body: undefined } : next
}
