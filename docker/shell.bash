# Makes a shell in the container reach the vehicle, whether `docker compose run` or `exec` opened it.
source /opt/agile_control/setup.bash
case ${NETWORK,,} in
  true | 1) ;; # through the gateway, so that the mocap's topics can be seen too
  *) eval "$(agile-control env)" ;;
esac
