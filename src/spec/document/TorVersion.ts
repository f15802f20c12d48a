/** Versions of C tor (version-spec), such as `0.4.9.4-rc`. */

/** A version's parts. */
export interface TorVersion {
  readonly major: number
  readonly minor: number
  readonly micro: number
  readonly patch: number
  /** `alpha`, `rc`, `alpha-dev` and so on. */
  readonly status: string | undefined
  /** What follows in parentheses, such as `git-0123abcd`. */
  readonly extra: ReadonlyArray<string>
  /** Before 0.1, `0.0.9pre3` and `0.0.9rc2` came before the release `0.0.9`. */
  readonly stage: "pre" | "rc" | "release"
}

const STAGES = ["pre", "rc", "release"]
const VERSION =
  /^(?:Tor )?(\d{1,9})\.(\d{1,9})\.(\d{1,9})(?:(\.|pre|rc)(\d{1,9}))?(?:-(\S+))?((?: \([^\s()]*\))*)(?: .*)?$/

/** Reads a version, a `v` line's text or a `platform` line's. Gives `undefined` for other software's. */
export const parse = (text: string): TorVersion | undefined => {
  const [, major, minor, micro, separator, patch = "0", status, extra = ""] = VERSION.exec(text.trim()) ?? []
  if (major === undefined) return undefined
  return {
    major: Number(major),
    minor: Number(minor),
    micro: Number(micro),
    patch: Number(patch),
    status,
    extra: extra.match(/[^\s()]+/g) ?? [],
    stage: separator === "pre" || separator === "rc" ? separator : "release",
  }
}

/** Negative if `a` is older, positive if it is newer. Statuses decide last, in the order of their text. */
export const compare = (a: TorVersion, b: TorVersion): number => {
  const [left = "", right = ""] = [a.status, b.status]
  return (
    a.major - b.major ||
    a.minor - b.minor ||
    a.micro - b.micro ||
    STAGES.indexOf(a.stage) - STAGES.indexOf(b.stage) ||
    a.patch - b.patch ||
    Number(left > right) - Number(left < right)
  )
}

/** The version as tor writes it. */
export const format = ({ major, minor, micro, patch, status, extra, stage }: TorVersion): string =>
  [
    `${major}.${minor}.${micro}${stage === "release" ? "." : stage}${patch}${status ? `-${status}` : ""}`,
    ...extra.map((part) => `(${part})`),
  ].join(" ")
