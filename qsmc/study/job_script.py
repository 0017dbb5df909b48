"""The text of a Slurm job, which `qsmc.study.slurm` fills in."""

TEMPLATE = r"""#!/bin/bash
{directives}

# Submitted with the argument "merge", this script joins the shards instead of running one.
child= cancelled=no
forward() {{ signalled=yes; [ -z "$child" ] || kill "-$1" "$child" 2>/dev/null; }}
trap 'forward USR1 || true' USR1
trap 'cancelled=yes; forward TERM || true' TERM
task=${{1:-run}} qsmc_job=${{SLURM_ARRAY_JOB_ID}}_$SLURM_ARRAY_TASK_ID
set --

# When to save, in seconds from the start. Slurm may have granted another time than was asked for.
save_at={save_at}
if [ -n "$SLURM_JOB_END_TIME" ]; then  # since Slurm 23.02
  left=0:$(( SLURM_JOB_END_TIME - $(date +%s) ))
else
  left=$(unset "${{!SQUEUE_@}}"; squeue --noheader --jobs="$qsmc_job" --format=%L 2>/dev/null)
fi
if [[ $left =~ ^(([0-9]+)-)?(([0-9]+):)?([0-9]+):([0-9]+)$ ]]; then
  part=("${{BASH_REMATCH[@]/#/10#0}}")  # decimal, even if empty or with a leading zero
  limit=$(( SECONDS + ((part[2] * 24 + part[4]) * 60 + part[5]) * 60 + part[6] ))
  save_at=$(( limit - (limit / 6 < {margin} ? limit / 6 : {margin}) ))
elif [ "$left" = UNLIMITED ]; then
  save_at=UNLIMITED
fi

cd {folder} || exit 2
{setup}
set +e
if [ "$task" = merge ]; then
  exec {qsmc} merge {output}
fi

# The time limit backs up Slurm's warning, which is lost if it comes during the set-up.
left=$save_at
[ "$left" = UNLIMITED ] || left=$(( left - SECONDS > 5 ? left - SECONDS : 5 ))
[ "$cancelled" = no ] || exit 3
{qsmc} run {study} -o {output} \
  --shard "$SLURM_ARRAY_TASK_ID/{shards}" --workers {cpus}{checkpoints} --time-limit "$left" &
child=$! signalled=yes
while [ "$signalled" = yes ]; do  # a signal ends a wait early
  signalled=no
  wait "$child"
  status=$?
done

[ "$status" != "$(( 128 + $(kill -l USR1) ))" ] || status=3  # warned before it listened
if [ "$status" = 3 ] && [ "$cancelled" = no ]; then
  scontrol requeue "$qsmc_job"
fi
exit "$status"
"""
