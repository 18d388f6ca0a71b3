# A monthly refresh on a process work pool. docs/how-to/schedule-a-refresh.md has the set-up.
# Set FRAILMIX_STUDY and FRAILMIX_OUT to absolute paths, edit the schedule, then run: prefect deploy --all
name: frailmix

# frailmix is installed on the worker, so there is no code to fetch.
pull:
  - prefect.deployments.steps.set_working_directory:
      directory: "."

deployments:
  - name: monthly
    entrypoint: frailmix.flows.pipeline.refresh
    parameters:
      study: "{{ $FRAILMIX_STUDY }}"
      out: "{{ $FRAILMIX_OUT }}"
    schedules:
      - cron: "0 6 1 * *"
        timezone: Europe/Rome
    concurrency_limit: 1
    work_pool:
      name: frailmix
      job_variables:
        env:
          DO_NOT_TRACK: "1"
