/** What is asked of `fetch`'s arguments before the rest of HTTP is loaded. */

/** The ports of other protocols, whose servers could be tricked with a request (Fetch §2.9). */
const BAD_PORTS = new Set([
  1, 7, 9, 11, 13, 15, 17, 19, 20, 21, 22, 23, 25, 37, 42, 43, 53, 69, 77, 79, 87, 95, 101, 102, 103, 104,
  109, 110, 111, 113, 115, 117, 119, 123, 135, 137, 139, 143, 161, 179, 389, 427, 465, 512, 513, 514, 515,
  526, 530, 531, 532, 540, 548, 554, 556, 563, 587, 601, 636, 989, 990, 993, 995, 1719, 1720, 1723, 2049,
  3659, 4045, 4190, 5060, 5061, 6000, 6566, 6665, 6666, 6667, 6668, 6669, 6679, 6697, 10080,
])

/** A URL that can be fetched through Tor. Throws a TypeError for any other. */
export const toUrl = (text: string, base?: URL): URL => {
  const url = URL.canParse(text, base?.href) ? new URL(text, base) : undefined
  if (url?.protocol !== "http:" && url?.protocol !== "https:")
    throw new TypeError("it needs a whole URL that begins with http:// or https://")
  if (url.username || url.password)
    throw new TypeError("credentials go in an Authorization header, not in the URL")
  if (url.port === "0" || BAD_PORTS.has(Number(url.port)))
    throw new TypeError("the Fetch standard blocks this port")
  return url
}

/** Another library's Request counts too. */
export const isRequest = (input: unknown): input is Request =>
  typeof input === "object" && input !== null && "url" in input

/** The signal that aborts a call of `fetch`. */
export const signalOf = (input: string | URL | Request, options?: RequestInit): AbortSignal | undefined =>
  options?.signal ?? (isRequest(input) ? input.signal : undefined)
