import { quote } from "../../core/shell-words.ts";

/**
 * Fly's exec is one buffered request with a short time limit. So a command runs detached, as a job that writes its
 * output and status to files, and requests only wait for it. Each script prints one line, and may follow it with data:
 *
 *     running | lost | done STATUS STDOUT_BYTES STDERR_BYTES
 *
 * Every script takes the job's directory as $1, and may safely run twice.
 */

export const JOBS_DIR = "/tmp/.bento-jobs";
/** Fly documents no limit for a reply. Its own tool sends at most 1 MB, which this stays under as base64. */
export const PAGE_BYTES = 720 * 1024;

/** $2: the byte to begin at. Prints one page of stdout followed by stderr, as base64. */
export const READ_PAGE = `cat "$1/out" "$1/err" | tail -c +$(($2 + 1)) | head -c ${PAGE_BYTES} | base64`;

/** $2: how many seconds to wait. */
export const AWAIT_JOB = `
job=$1 end=$(($(date +%s) + $2)) naps=0
is_alive() {
  if [ -s "$job/pid" ]; then read -r pid < "$job/pid"; kill -0 "$pid"; return; fi
  # It gets a minute to begin.
  [ -d "$job" ] && [ -z "$(find "$job" -prune -mmin +1)" ]
}
until [ -e "$job/status" ]; do
  is_alive 2>/dev/null || [ -e "$job/status" ] || { echo lost; exit; }
  [ "$(date +%s)" -lt $end ] || { echo running; exit; }
  naps=$((naps + 1)) nap=0.02
  [ $naps -lt 25 ] || nap=0.2
  sleep $nap 2>/dev/null || sleep 1
done
echo done $(cat "$job/status") $(wc -c < "$job/out") $(wc -c < "$job/err")
set -- "$job" 0
${READ_PAGE}`;

/** Exec runs as root. The workload's user is that of the Machine's main process: the oldest child of Fly's init. */
export const FIND_USER = `
main=
for stat in /proc/[0-9]*/stat; do
  read -r line 2>/dev/null < "$stat" || continue
  pid=\${line%% *} line=\${line##*) ? }
  [ "\${line%% *}" = 1 ] && [ "$pid" -lt "\${main:-99999999}" ] || continue
  case $(tr '\\0' ' ' < "/proc/$pid/cmdline") in /.fly/* | '') ;; *) main=$pid ;; esac
done 2>/dev/null
while read -r key uid _; do [ "$key" = Uid: ] && break; done 2>/dev/null < "/proc/$main/status"
user=
while IFS=: read -r name _ id _ _ home _; do
  [ "$id" = "$uid" ] && [ "$id" != 0 ] && user=$name HOME=$home && break
done 2>/dev/null < /etc/passwd`;

/** Runs detached. It keeps the mark that spares it from a freeze, which the command itself must not have. */
const RUN_JOB = `
job=$1; shift
echo $$ > "$job/pid"
exec < "$job/in"; rm "$job/in"
${FIND_USER}
(
  unset BENTO_PROCESS
  case $HOME in '' | /) HOME=/root ;; esac
  export HOME
  [ -z "$user" ] || exec su -m -s /bin/sh -c 'exec "$@"' -- "$user" sh "$@"
  exec "$@"
) > "$job/out" 2> "$job/err"
echo $? > "$job/ending" && mv "$job/ending" "$job/status"`;

/** $2: how many seconds to wait. Then the command. Its input is this script's. Old jobs are swept away. */
export const START_JOB = `
job=$1 seconds=$2; shift 2
[ -d /tmp ] || mkdir -m 1777 /tmp
mkdir -p -m 700 ${JOBS_DIR} || exit
if [ ! -d "$job" ]; then
  mkdir "$job" && cat > "$job/in" || exit
  $(command -v setsid) sh -c ${quote(RUN_JOB)} sh "$job" "$@" < /dev/null > /dev/null 2>&1 &
  for old in $(find ${JOBS_DIR} -name status -mmin +10 2>/dev/null); do rm -rf "\${old%/status}"; done
fi
set -- "$job" "$seconds"
${AWAIT_JOB}`;

export const KILL_JOB = `pid=$(cat "$1/pid") && { kill -KILL "-$pid" || kill -KILL "$pid"; }; rm -rf "$1" "$1.pad"`;
